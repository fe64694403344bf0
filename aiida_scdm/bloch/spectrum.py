"""What the eigenvalues say: the level, the valence bands, the semicore bands, and how many bands to compute.

Energies have the shape (num_channels, num_kpoints, num_bands).
"""

import math
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError, TooFewBandsError

BANDS_REACH = 12.0  # eV above the level, which the first nscf aims at
_FREE_STATES = 0.002271  # bands in 1 Å³ of electron gas below 1 eV; they grow as E^(3/2)
_DENSE_VOLUME = 40.0  # Å³ an atom, beyond which a cell counts as empty
_KINETIC_ENERGY = 10.0  # eV at the level, in dense matter
_SEMICORE_DEPTH, _SEMICORE_WIDTH, _SEMICORE_GAP = 13.0, 1.2, 1.0  # eV
_SMALLEST_GAP = 0.01


@dataclass(frozen=True)
class Spectrum:
    level: float  # the Fermi energy of a metal, the conduction band minimum of a gapped crystal
    num_excluded: int
    num_valence: int  # occupied bands of a channel, less the excluded ones; 0 without a gap
    num_spinor: int


def count_bands(volume: float, num_atoms: int, num_electrons: float, num_orbitals: int, num_spinor: int) -> int:
    """Return how many bands reach `BANDS_REACH` above the level, by the states of an electron gas."""
    dense = min(volume, _DENSE_VOLUME * num_atoms)
    gained = dense * ((_KINETIC_ENERGY + BANDS_REACH) ** 1.5 - _KINETIC_ENERGY**1.5)
    free = _FREE_STATES * (gained + (volume - dense) * BANDS_REACH**1.5)
    return num_spinor * math.ceil(max(num_electrons / 2 + free, num_orbitals + free / 4) + 4)


def analyze_spectrum(
    energies: RealArray,
    weights: RealArray,
    num_electrons: float,
    num_spinor: int,
    fermi_energy: float | None = None,
    num_excluded: int | None = None,
) -> Spectrum:
    """Find the level and the semicore bands. Without a `fermi_energy`, a metal's comes from counting states."""
    occupied = num_electrons / (2 if len(energies) * num_spinor == 1 else 1)
    merged = np.sort(np.concatenate(list(energies), axis=1), axis=1)
    if merged.shape[1] <= occupied:
        raise TooFewBandsError(f'All {energies.shape[2]} bands are occupied, so the level is unknown. Compute more.')
    whole = round(occupied)
    gapped = abs(occupied - whole) < 1e-6 and merged[:, whole].min() > merged[:, whole - 1].max() + _SMALLEST_GAP
    if gapped:
        highest, level = merged[:, whole - 1].max(), merged[:, whole].min()
    elif fermi_energy is None:
        order = np.argsort(merged, axis=None)
        filling = np.cumsum(np.repeat(weights / weights.sum(), merged.shape[1])[order])
        highest = level = np.interp(occupied, filling, merged.ravel()[order])
    else:
        highest = level = fermi_energy
    if num_excluded is None:
        num_excluded = _count_semicore(np.sort(energies), highest)
    elif num_excluded >= energies.shape[2]:
        raise TooFewBandsError(f'Excluding {num_excluded} of {energies.shape[2]} bands leaves none. Compute more.')
    counts = np.unique((energies <= highest).sum(axis=2)) - num_excluded
    valence = int(counts[0]) if gapped and len(counts) == 1 and counts[0] > 0 else 0
    return Spectrum(float(level), num_excluded, valence, num_spinor)


def _count_semicore(energies: RealArray, highest: float) -> int:
    """Return the most bands that are deep, flat and set apart by a gap, in every channel."""
    bottoms, tops = energies.min(axis=(0, 1)), energies.max(axis=(0, 1))
    flat = np.logical_and.accumulate(np.ptp(energies, axis=1).max(axis=0) < _SEMICORE_WIDTH)
    ends = (flat & (tops < highest - _SEMICORE_DEPTH))[:-1] & (bottoms[1:] > tops[:-1] + _SEMICORE_GAP)
    return int(np.flatnonzero(ends).max(initial=-1)) + 1


def substitute_energies(
    computed: RealArray, kpoints: RealArray, given: RealArray, given_kpoints: RealArray, first_band: int
) -> RealArray:
    """Return `computed` with corrected energies from band `first_band` on, cut to the bands that both have."""
    if len(given) != len(computed):
        raise InputError(f'The eigenvalues have {len(given)} spin channels and the calculation {len(computed)}.')
    rows = []
    for kpoint in kpoints:
        offsets = np.abs((given_kpoints - kpoint + 0.5) % 1 - 0.5).max(axis=1)
        if offsets.min() > 1e-4:
            raise InputError(
                f'The eigenvalues lack the k-point {np.round(kpoint, 4).tolist()}. Give them on the whole mesh, or on '
                "pw.x's own irreducible points."
            )
        rows.append(offsets.argmin())
    corrected = computed[..., : first_band + given.shape[2]].copy()
    corrected[..., first_band:] = given[:, rows, : corrected.shape[2] - first_band]
    # A correction shifts and stretches a band. One that scrambles it belongs to other bands or other k-points.
    changes = (corrected - computed[..., : corrected.shape[2]])[..., first_band:]
    scatter = (changes.std(axis=1) - 0.6 * computed[..., first_band : corrected.shape[2]].std(axis=1)).max()
    if not np.isfinite(given).all() or scatter > 0.5 or np.abs(changes - np.median(changes)).max() > 20:
        raise InputError(
            "The eigenvalues do not resemble pw.x's. Check their unit (eV), the order of the k-points (last axis "
            'fastest) and the first band (set `num_excluded` if they leave out the lowest bands).'
        )
    return corrected
