"""The error of a model's Berry curvature, as the summary gives it."""

from typing import Any

import numpy as np

from aiida_scdm.ht.curvature import curvature_probes
from aiida_scdm.model.curvature import wannier_curvature
from aiida_scdm.model.operator import Operator
from aiida_scdm.pipeline.operators import Basis, filling_of, position_of


def curvature_error(basis: Basis, hamiltonians: list[Operator]) -> dict[str, float] | None:
    """Return the root mean square of HT's curvature across the zone, and of the model's difference from it, in Å².

    There is none where symmetry makes the curvature zero, or the model lacks some of the occupied bands.
    """
    states = basis.states
    if not (states.ht_curvature.size and basis.attempt.starts_at_first_band):
        return None
    differences = []
    for channel, hamiltonian in enumerate(hamiltonians):
        filling = filling_of(basis, channel)
        position = position_of(basis, channel)
        curvature = wannier_curvature(hamiltonian, position, states.cell, curvature_probes(states), filling.occupations)
        differences.append(curvature - states.ht_curvature[channel])
    return {'size': _root_mean_square(states.ht_curvature), 'difference': _root_mean_square(differences)}


def _root_mean_square(vectors: Any) -> float:
    return float(np.sqrt(np.square(vectors).sum(axis=-1).mean()))
