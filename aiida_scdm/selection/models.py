"""From a gauge to the models of one spin channel."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray
from aiida_scdm.gauge.constraints import impose_windows
from aiida_scdm.ht.referee import probe_points
from aiida_scdm.model.distance import REACH
from aiida_scdm.model.operator import Operator, WignerSeitz, rotate_to_gauge
from aiida_scdm.model.refinement import TIE_TOLERANCE, refine
from aiida_scdm.model.transform import Transform
from aiida_scdm.model.wannier import TransformedModel, WannierModel, entangled_transforms, isolated_transforms
from aiida_scdm.selection.accuracy import model_distance
from aiida_scdm.selection.attempts import Attempt


@dataclass(frozen=True)
class Models:
    wannier: WannierModel
    refined: Operator


def build_models(
    energies: RealArray,
    gauge: ComplexArray,
    centres: RealArray,
    cell: RealArray,
    mesh: Mesh,
    level: float,
    attempt: Attempt,
    tolerance: float,
    referee: RealArray | None,
) -> Models:
    """`referee` holds the HT bands at `probe_points`; with it, the best of a few transforms is taken."""
    above, energies = energies[:, attempt.num_bands :], energies[:, : attempt.num_bands]
    # The stored gauge is rounded. In double precision again, it returns the frozen eigenvalues exactly.
    gauge = impose_windows(gauge, attempt.frozen(energies) & ((np.abs(gauge) ** 2).sum(axis=2) > 1 - 1e-4))
    supercell = WignerSeitz.around(centres, cell, mesh, TIE_TOLERANCE)
    plain = WannierModel(supercell.interpolate(rotate_to_gauge(energies, gauge)))
    if not attempt.starts_at_first_band:
        # The transform damps the upper edge of a model, and a window in the middle of the spectrum has two.
        return Models(plain, plain.plain)
    if attempt.is_isolated:
        exact_below = handover = np.inf
        transforms = isolated_transforms(energies.max(), above.min(initial=energies.max() + 4))
    else:
        exact_below = -np.inf if attempt.frozen_max is None else attempt.frozen_max
        handover = max(exact_below, level + REACH + 1) + 0.5
        transforms = entangled_transforms(level, exact_below)

    def transformed(transform: Transform) -> WannierModel:
        hoppings = supercell.interpolate(rotate_to_gauge(transform.forward(energies), gauge))
        return WannierModel(plain.plain, TransformedModel(hoppings, transform, handover))

    probes = probe_points(mesh)
    if referee is None:
        best, error = transformed(transforms[0]), 0.0
    else:
        candidates = [plain, *map(transformed, transforms)]
        errors = [model_distance(candidate.bands(probes), referee, attempt, level).rms for candidate in candidates]
        best, error = candidates[int(np.argmin(errors))], min(errors)
    # Following the transformed bands more closely than they follow the truth would only lengthen the list of R.
    goal, top = max(tolerance, error) / 2, attempt.judged_range(level)[1]
    return Models(best, refine(best, supercell, centres, cell, probes, top, exact_below, goal))
