"""Smaller models: drop the long or the weak hoppings and, on request, fit the others again."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aiida_scdm.arrays import BoolArray, RealArray
from aiida_scdm.model.distance import band_distance
from aiida_scdm.model.hopping_fit import HoppingFit
from aiida_scdm.model.operator import Operator, separations

_SAME_SITE = 0.01  # Å
_ROUNDING = 1e-4  # Å; a range that ends on a shell of neighbours takes the whole shell
_ROUNDS = 4  # each fit is linear about the last one's states, which a deep cut changes
_STEPS = 24
_PROGRESS = 0.95  # a round that lowers the error by less than this factor is the last
_SHARES = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)  # of the hoppings, which a harmless cut may keep


class Truncated(NamedTuple):
    """A model with fewer hoppings, before and after the fit."""

    cut: Operator
    fitted: Operator
    num_hoppings: int


def kept_hoppings(
    hamiltonian: Operator,
    centres: RealArray,
    cell: RealArray,
    hopping_range: float | None,
    smallest_hopping: float | None,
) -> BoolArray:
    """Return which hoppings reach no further than `hopping_range` (Å) and are at least `smallest_hopping` (eV).

    The functions of one site mix under symmetry, as the orbitals of an atom or a Kramers pair do. So all hoppings
    between two sites stay or go together, by their norm, and those within a site always stay.
    """
    distances = np.linalg.norm(separations(hamiltonian.vectors, centres, cell), axis=-1)
    same_site = (np.linalg.norm(centres[:, None] - centres, axis=-1) < _SAME_SITE).astype(float)
    norms = np.sqrt(same_site @ np.abs(hamiltonian.hoppings) ** 2 @ same_site)
    kept = norms > 0
    if hopping_range is not None:
        kept &= distances <= hopping_range + _ROUNDING
    if smallest_hopping is not None:
        kept &= norms >= smallest_hopping
    kept &= kept[::-1].mT  # rounding must not part a hopping from its conjugate
    return kept | (distances < _SAME_SITE)


def without_far_cells(
    hamiltonian: Operator, centres: RealArray, cell: RealArray, is_harmless: Callable[[Operator], bool]
) -> Operator | None:
    """Return the model cut to the shortest range that is harmless, or None if that would save few hoppings."""
    distances = np.linalg.norm(separations(hamiltonian.vectors, centres, cell), axis=-1)
    ranges = np.quantile(distances[hamiltonian.hoppings != 0], _SHARES)

    def within(hopping_range: float) -> Operator:
        return _only(hamiltonian, kept_hoppings(hamiltonian, centres, cell, hopping_range, None))

    first = bisect.bisect_left(ranges, True, key=lambda hopping_range: is_harmless(within(hopping_range)))
    if first == len(ranges):
        return None
    return within(ranges[first])


def truncate(
    hamiltonian: Operator, kept: BoolArray, fit: HoppingFit, probes: RealArray, target: RealArray, top: float
) -> Truncated:
    """Return the model with only the `kept` hoppings. The fit is judged by the `target` bands at the `probes`."""
    free = kept[kept.any(axis=(1, 2))]
    cut = _only(hamiltonian, kept)

    def error_of(model: Operator) -> float:
        return band_distance(model.bands(probes), target, top).rms

    best = cut
    for _ in range(_ROUNDS):
        before = error_of(best)
        best = min([best, *fit.solve(best, free, _STEPS)], key=error_of)
        if error_of(best) > _PROGRESS * before:
            break
    return Truncated(cut, best, int(free.sum()))


def _only(hamiltonian: Operator, kept: BoolArray) -> Operator:
    used = kept.any(axis=(1, 2))
    return Operator(hamiltonian.vectors[used], np.where(kept[used], hamiltonian.hoppings[used], 0))
