"""Cut a model to the `hopping_range` and the `smallest_hopping` that the user asks for."""

import numpy as np

from aiida_scdm.ht.referee import probe_points
from aiida_scdm.model.hopping_fit import HoppingFit
from aiida_scdm.model.truncation import Truncated, kept_hoppings, truncate
from aiida_scdm.pipeline.operators import Basis, sites_of_functions
from aiida_scdm.selection.models import Models
from aiida_scdm.settings import Settings


def truncate_channel(basis: Basis, channel: int, models: Models, settings: Settings) -> Truncated:
    """Return one channel's refined H(R) with fewer hoppings, fitted again to its `wannier` bands."""
    states = basis.states
    probes = probe_points(states.mesh)
    _, top = basis.attempt.judged_range(states.level)
    centres = sites_of_functions(basis, channel)
    kept = kept_hoppings(models.refined, centres, states.cell, settings.hopping_range, settings.smallest_hopping)
    fit = HoppingFit(models.wannier, states.mesh, top)
    return truncate(models.refined, kept, fit, probes, models.wannier.bands(probes), top)


def count_hoppings(models: Models) -> int:
    """Return the number of elements of the refined H(R) that are not zero."""
    return int(np.count_nonzero(models.refined.hoppings))
