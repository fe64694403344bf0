"""From a gauge to the models of one spin channel."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray
from aiida_scdm.gauge.attempts import Attempt
from aiida_scdm.interpolation.distance import REACH, band_distance
from aiida_scdm.interpolation.referee import probe_points
from aiida_scdm.interpolation.refinement import refine
from aiida_scdm.interpolation.tight_binding import TightBinding, WignerSeitz, rotate_to_gauge
from aiida_scdm.interpolation.wannier import TransformedModel, WannierModel, candidate_transforms


@dataclass(frozen=True)
class Models:
    wannier: WannierModel
    refined: TightBinding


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
    energies = energies[:, : attempt.num_bands]
    supercell = WignerSeitz.around(centres, cell, mesh)
    plain = supercell.interpolate(rotate_to_gauge(energies, gauge))
    if attempt.is_isolated or not attempt.starts_at_first_band:
        # The transform damps the upper edge of a model. An isolated set has none, and a window in the middle has two.
        return Models(WannierModel(plain), plain)
    frozen_max = -np.inf if attempt.frozen_max is None else attempt.frozen_max
    handover = max(frozen_max, level + REACH + 1) + 0.5
    probes = probe_points(mesh)
    candidates = [
        WannierModel(
            plain, TransformedModel(supercell.interpolate(rotate_to_gauge(f.forward(energies), gauge)), f, handover)
        )
        for f in candidate_transforms(level, frozen_max)[: 1 if referee is None else None]
    ]
    errors = (
        [0.0] if referee is None else [band_distance(c.bands(probes), referee, level + REACH).rms for c in candidates]
    )
    best = candidates[int(np.argmin(errors))]
    # Following the transformed bands more closely than they follow the truth would only lengthen the list of R.
    goal = max(tolerance, min(errors)) / 2
    return Models(best, refine(best, supercell, centres, cell, probes, level + REACH, frozen_max, goal))
