"""Corrected eigenvalues, as from GW, in place of pw.x's. Energies have the axes (channel, k-point, band), in eV."""

import numpy as np

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.errors import InputError

_SAME_KPOINT = 1e-4  # fractional
# A correction shifts and stretches a band. One that scrambles it belongs to other bands or other k-points.
_LARGEST_STRETCH = 0.6  # of the band's own scatter
_LARGEST_SCATTER = 0.5  # eV, beyond that
_LARGEST_SHIFT = 20.0  # eV, from the common one
# One first band is taken over another only if it fits this many times as well.
_CLEARLY_BETTER = 1.5
_FEWEST_BANDS = 3  # with which a misfit can be told from a gap's correction


def substitute_energies(
    computed: RealArray, kpoints: RealArray, given: RealArray, given_kpoints: RealArray, num_excluded: int
) -> RealArray:
    """Return `computed` with the `given` energies in their place, cut to the bands that both have.

    The given energies may leave out some or all of the excluded bands. Their first band is found by comparison.
    """
    if len(given) != len(computed):
        raise InputError(f'The eigenvalues have {len(given)} spin channels and the calculation {len(computed)}.')
    if not np.isfinite(given).all():
        raise InputError('Some of the eigenvalues are not finite numbers. Correct them.')
    given = given[:, _matching_rows(kpoints, given_kpoints)]
    first_band = _find_first_band(computed, given, num_excluded)
    corrected = computed[..., : first_band + given.shape[2]].copy()
    corrected[..., first_band:] = given[..., : corrected.shape[2] - first_band]
    return corrected


def _matching_rows(kpoints: RealArray, given_kpoints: RealArray) -> IntArray:
    rows = []
    for kpoint in kpoints:
        offsets = np.abs((given_kpoints - kpoint + 0.5) % 1 - 0.5).max(axis=1)
        if offsets.min() > _SAME_KPOINT:
            raise InputError(
                f'The eigenvalues lack the k-point {np.round(kpoint, 4).tolist()}. Give them on the whole mesh, or on '
                "pw.x's own irreducible points."
            )
        rows.append(offsets.argmin())
    return np.array(rows)


def _find_first_band(computed: RealArray, given: RealArray, num_excluded: int) -> int:
    """Return the index of pw.x's band with which the given energies begin."""
    num_bands = computed.shape[2]
    # Later bands are compared too, since a file may begin there by mistake.
    last_candidate = min(max(num_excluded, num_bands // 2), num_bands - 1)
    misfits = np.array([_misfit(computed[..., first:], given) for first in range(last_candidate + 1)])
    allowed = misfits[: num_excluded + 1]
    best = int(allowed.argmin())
    if _CLEARLY_BETTER * misfits.min() < misfits[best]:
        first = int(misfits.argmin())
        raise InputError(
            f"The eigenvalues seem to begin with pw.x's band {first + 1}. Give the lower bands too, or set "
            f'`num_excluded` to {first}.'
        )
    if np.isinf(misfits[best]):
        raise InputError(
            "The eigenvalues do not resemble pw.x's. Check their unit (eV), the order of the k-points (last axis "
            'fastest) and the first band (set `num_excluded` if they leave out the lowest bands).'
        )
    rivals = np.flatnonzero(allowed <= _CLEARLY_BETTER * allowed[best])
    if len(rivals) > 1:
        raise InputError(
            f"The eigenvalues could begin with pw.x's band {rivals[0] + 1} or {rivals[1] + 1}. Give all bands from "
            'the first, and leave out `num_excluded`.'
        )
    return best


def _misfit(computed: RealArray, given: RealArray) -> float:
    """Return in eV how roughly the correction varies if both sets begin with the same band; infinity if too much."""
    shared = min(computed.shape[2], given.shape[2])
    computed = computed[..., :shared]
    changes = given[..., :shared] - computed
    scatter = changes.std(axis=1)
    if (scatter - _LARGEST_STRETCH * computed.std(axis=1)).max() > _LARGEST_SCATTER:
        return np.inf
    if np.abs(changes - np.median(changes)).max() > _LARGEST_SHIFT:
        return np.inf
    if shared < _FEWEST_BANDS:
        return float(scatter.mean() + np.abs(changes).mean())
    # From band to band, a correction may jump once: across the gap.
    jumps = np.sort(np.abs(np.diff(changes, axis=2)), axis=2)
    return float(scatter.mean() + jumps[..., :-1].mean())
