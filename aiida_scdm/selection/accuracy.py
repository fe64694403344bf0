"""How far a set of bands lies from a reference, over the energies that it must describe."""

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.model.distance import BandDistance, agreement_limit, band_distance, matching_bands
from aiida_scdm.selection.attempts import Attempt

# How many times the tolerance each kind of bands may be off
ALLOWANCES = {'ht': 1, 'wannier': 1, 'tight_binding': 2}


def model_distance(bands: RealArray, reference: RealArray, attempt: Attempt, level: float) -> BandDistance:
    bottom, top = attempt.judged_range(level)
    return band_distance(bands, _counterpart(bands, reference, attempt, level), top, bottom)


def model_limit(
    bands: RealArray, reference: RealArray | None, attempt: Attempt, level: float, threshold: float
) -> float:
    """Return up to where the model holds: the top of its frozen window, or its first error past `threshold`."""
    top = attempt.judged_range(level)[1] if attempt.frozen_max is None else attempt.frozen_max
    if reference is not None and attempt.starts_at_first_band:
        top = min(top, agreement_limit(bands, reference, threshold))
    return float(min(top, np.max(bands)))


def _counterpart(bands: RealArray, reference: RealArray, attempt: Attempt, level: float) -> RealArray:
    if attempt.is_isolated:
        return reference[..., : attempt.num_wann]
    if attempt.starts_at_first_band:
        return reference
    bottom, top = attempt.judged_range(level)
    return matching_bands(bands, reference, top, bottom)
