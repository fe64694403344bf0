"""How far a model's bands lie from a reference, over the energies that it must describe.

Bands are in eV, with the band as their last axis. Both sets count from the first band that is not excluded.
"""

from typing import NamedTuple

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.model.distance import BandDistance, agreement_limit, band_distance, matching_bands, nearest_bands
from aiida_scdm.selection.attempts import Attempt

# How many times the tolerance each kind of bands may be off
ALLOWANCES = {'ht': 1, 'wannier': 1, 'tight_binding': 2}


class TrustedRange(NamedTuple):
    """The energies between which no error is large."""

    bottom: float | None  # None for a model that begins with the crystal's first band
    top: float


def model_distance(bands: RealArray, reference: RealArray, attempt: Attempt, level: float) -> BandDistance:
    """Return η₂ and η_max over the attempt's judged range."""
    bottom, top = attempt.judged_range(level)
    return band_distance(bands, counterpart(bands, reference, attempt, level), top, bottom)


def counterpart(bands: RealArray, reference: RealArray, attempt: Attempt, level: float) -> RealArray:
    """Return the bands of the reference that the model's bands stand for."""
    if len(attempt.parts) > 1:
        channels = range(len(attempt.parts))
        found = [counterpart(bands[each], reference[each], attempt.of_channel(each), level) for each in channels]
        return np.array([values[..., : min(other.shape[-1] for other in found)] for values in found])
    if attempt.parts:
        first = attempt.parts[0].first_band
        if first is None or first >= reference.shape[-1]:
            return nearest_bands(bands, reference, attempt.judged_range(level)[1])
        return reference[..., first : first + attempt.num_wann]
    if attempt.is_isolated:
        return reference[..., : attempt.num_wann]
    if attempt.starts_at_first_band:
        return reference
    bottom, top = attempt.judged_range(level)
    return matching_bands(bands, reference, top, bottom)


def trusted_range(
    bands: RealArray, reference: RealArray, attempt: Attempt, level: float, threshold: float
) -> TrustedRange:
    """Return where no single error is above `threshold` meV. The range never leaves the frozen window."""
    bottom, top = attempt.judged_range(level)
    if attempt.frozen_max is not None and not attempt.parts:
        top = attempt.frozen_max
    top = min(top, float(bands.max()))
    if attempt.starts_at_first_band:
        return TrustedRange(None, min(top, agreement_limit(bands, reference, threshold)))
    bottom = min(max(bottom, float(bands.min())), top)
    return _widest_agreement(bands, counterpart(bands, reference, attempt, level), bottom, top, threshold)


def _widest_agreement(
    bands: RealArray, reference: RealArray, bottom: float, top: float, threshold: float
) -> TrustedRange:
    """Return the widest part of a range that holds neither energy of any pair that differs by too much."""
    bands = bands[..., : reference.shape[-1]]
    wrong = 1000 * np.abs(bands - reference) > threshold
    spoiled = np.concatenate([bands[wrong], reference[wrong]])
    fences = np.sort([bottom, top, *spoiled[(spoiled > bottom) & (spoiled < top)]])
    widest = int(np.diff(fences).argmax())
    return TrustedRange(float(fences[widest]), float(fences[widest + 1]))
