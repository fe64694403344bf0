"""Turn and shift a crystal so that pw.x finds its symmetry.

pw.x tries only rotations about the Cartesian axes, their diagonals and a hexagonal axis along z, and only
translations by 1/2, 1/3, 1/4 or 1/6. In any other setting it may compute 48 times as many k-points. Fractional
k-points and H(R) are the same in every setting.
"""

import numpy as np
import spglib

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.crystal.primitive import ask_spglib

_ENTRIES = np.array([0, 0.5, 0.75**0.5, 1])  # the sizes of the Cartesian entries of pw.x's rotations
_TRANSLATIONS = np.array([0, 1 / 2, 1 / 3, 1 / 4, 1 / 6])
_TOLERANCE = 1e-6  # within pw.x's own
_SAME_CRYSTAL = 1e-4  # for the metric in Å², and for fractional positions


def align(cell: RealArray, positions: RealArray, types: IntArray, may_turn: bool) -> tuple[RealArray, RealArray] | None:
    """Return the cell and Cartesian positions of a better setting, or None if the given one is as good."""
    dataset = ask_spglib(spglib.get_symmetry_dataset, cell, positions, types)
    fractional = positions @ np.linalg.inv(cell)
    cells = [cell]
    if may_turn:
        cells.append(cell @ dataset.std_rotation_matrix.T)
    shifts = [np.zeros(3), -fractional[0], np.linalg.solve(dataset.transformation_matrix, dataset.origin_shift)]

    def count_found(turned: RealArray, shift: RealArray) -> int:
        entries = np.abs(turned.T @ dataset.rotations @ np.linalg.inv(turned.T))
        translations = dataset.translations + shift - dataset.rotations @ shift
        simple = _is_among(np.abs(translations - np.rint(translations)), _TRANSLATIONS).all(axis=1)
        cubic = _is_among(entries, _ENTRIES[[0, -1]]).all(axis=(1, 2))
        hexagonal = _is_among(entries, _ENTRIES).all(axis=(1, 2)) & (entries[:, 2, 2] > 1 - _TOLERANCE)
        return int(((cubic | hexagonal) & simple).sum())

    settings = [(turned, shift) for turned in cells for shift in shifts]
    best = int(np.argmax([count_found(*setting) for setting in settings]))
    if best == 0:  # the given setting, which comes first and so wins a tie
        return None
    turned, shift = settings[best]
    return turned, (fractional + shift) @ turned


def _is_among(values: RealArray, allowed: RealArray) -> RealArray:
    return np.abs(values[..., None] - allowed).min(axis=-1) < _TOLERANCE


def is_same_crystal(first: tuple[RealArray, RealArray], second: tuple[RealArray, RealArray]) -> bool:
    """Say whether two pairs of a cell and Cartesian positions differ only by a turn and a shift."""
    metrics = [cell @ cell.T for cell, _ in (first, second)]
    offsets = [(positions - positions[0]) @ np.linalg.inv(cell) for cell, positions in (first, second)]
    if offsets[0].shape != offsets[1].shape:
        return False
    return all(np.allclose(one, other, atol=_SAME_CRYSTAL) for one, other in (metrics, offsets))
