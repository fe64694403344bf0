"""The atom to which each function belongs."""

import numpy as np

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.crystal.lattice import nearest_translations

_EQUALLY_NEAR = 0.02  # Å; a function in the middle of a bond goes to the first of its atoms


def nearest_atoms(centres: RealArray, positions: RealArray, cell: RealArray) -> tuple[IntArray, RealArray]:
    """Return the atom nearest to each Cartesian centre, in whichever cell, and its distance in Å."""
    separations = (centres[:, None] - positions).reshape(-1, 3)
    separations = separations + nearest_translations(separations, cell) @ cell
    distances = np.linalg.norm(separations, axis=1).reshape(len(centres), -1)
    atoms = (distances < distances.min(axis=1, keepdims=True) + _EQUALLY_NEAR).argmax(axis=1)
    return atoms, distances[np.arange(len(centres)), atoms]
