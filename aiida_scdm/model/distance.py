"""The distance between two band structures (Vitale et al. 2020)."""

from typing import NamedTuple

import numpy as np

from aiida_scdm.arrays import RealArray

REACH = 2.0  # eV above the level
_WIDTH = 0.1  # eV, over which the weights fall off at each end of the range
_LEAST_WEIGHT = 1e-6  # so that bands outside the range still break a tie


class BandDistance(NamedTuple):
    """The weighted root mean square of the differences, and the largest weighted one."""

    rms: float  # η₂, meV
    largest: float  # η_max, meV


def band_distance(bands: RealArray, reference: RealArray, top: float, bottom: float = -np.inf) -> BandDistance:
    """Return the distance over the energies up to `top`. Both sets start at the same band.

    Where `bands` lacks a band of the reference, its highest band stands in, with the weight of the missing one.
    """
    shared = min(bands.shape[-1], reference.shape[-1])
    bands = bands[..., np.minimum(np.arange(reference.shape[-1]), shared - 1)]
    weights = _occupations(reference, top, bottom)
    weights[..., :shared] = np.sqrt(weights * _occupations(bands, top, bottom))[..., :shared]
    errors = 1000 * np.abs(bands - reference)
    mean_square = (weights * errors**2).sum() / max(weights.sum(), np.finfo(float).tiny)
    return BandDistance(float(np.sqrt(mean_square)), float((weights * errors).max()))


def matching_bands(bands: RealArray, reference: RealArray, top: float, bottom: float) -> RealArray:
    """Return the run of reference bands that `bands` describes best, at each k-point.

    A model of a window in the middle of the spectrum starts at a band whose number varies with k.
    """
    runs = np.lib.stride_tricks.sliding_window_view(reference, min(bands.shape[-1], reference.shape[-1]), axis=-1)
    compared = bands[..., None, : runs.shape[-1]]
    weights = _occupations(compared, top, bottom) + _LEAST_WEIGHT
    misfits = (weights * (compared - runs) ** 2).sum(axis=-1)
    return np.take_along_axis(runs, misfits.argmin(axis=-1)[..., None, None], axis=-2)[..., 0, :]


def nearest_bands(bands: RealArray, reference: RealArray, top: float) -> RealArray:
    """Return, at each k-point, the reference bands that `bands` describes best up to `top`, in their order.

    Other bands may lie between them, as graphene's σ bands do between its π bands.
    """
    count = min(bands.shape[-1], reference.shape[-1])
    compared = bands[..., :count, None]
    misfits = (_occupations(compared, top, -np.inf) + _LEAST_WEIGHT) * (compared - reference[..., None, :]) ** 2
    # The least sum of misfits up to each band, if that band stands for a given one of the reference
    for band in range(1, count):
        misfits[..., band, 1:] += np.minimum.accumulate(misfits[..., band - 1, :-1], axis=-1)
        misfits[..., band, 0] = np.inf

    chosen = np.full((*bands.shape[:-1], count + 1), reference.shape[-1])
    for band in reversed(range(count)):
        is_below_next = np.arange(reference.shape[-1]) < chosen[..., band + 1, None]
        chosen[..., band] = np.where(is_below_next, misfits[..., band, :], np.inf).argmin(axis=-1)
    return np.take_along_axis(reference, chosen[..., :count], axis=-1)


def _occupations(energies: RealArray, top: float, bottom: float) -> RealArray:
    return np.exp(-np.logaddexp(0, (energies - top) / _WIDTH) - np.logaddexp(0, (bottom - energies) / _WIDTH))


def agreement_limit(bands: RealArray, reference: RealArray, threshold: float) -> float:
    """Return the energy below which no eigenvalue differs by more than `threshold` meV."""
    shared = min(bands.shape[-1], reference.shape[-1])
    bands = bands[..., :shared]
    reference = reference[..., :shared]
    lower = np.minimum(bands, reference)
    return float(lower[1000 * np.abs(bands - reference) > threshold].min(initial=lower.max()))
