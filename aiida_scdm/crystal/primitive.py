"""The primitive cell, and exact symmetry for a cell that nearly has it. Neither turns the crystal."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import spglib

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.crystal.lattice import reduction_matrix
from aiida_scdm.errors import InputError

SYMMETRY_TOLERANCE = 1e-3  # Å: above the rounding of four decimals, below any distortion that is meant
# pw.x looks only for rotations with these Cartesian entries, and for translations that are simple fractions.
_EXACT_ENTRIES = np.array([-1, -(0.75**0.5), -0.5, 0, 0.5, 0.75**0.5, 1])
_DENOMINATOR = 12


def primitive_cell(cell: RealArray, positions: RealArray, types: IntArray) -> tuple[RealArray, RealArray, IntArray]:
    """Return the primitive cell with its Cartesian positions and types. A primitive cell comes back as it is."""
    basis = reduction_matrix(cell) @ cell
    found = ask_spglib(spglib.standardize_cell, basis, positions, types, to_primitive=True, no_idealize=True)
    if len(found[2]) == len(types):
        return cell, positions, types
    return found[0], found[1] @ found[0], found[2]


def symmetrize(cell: RealArray, positions: RealArray, types: IntArray) -> tuple[RealArray, RealArray, str]:
    """Return the cell and positions averaged over the operations that nearly hold, and the space group's name."""
    transform = reduction_matrix(cell)
    basis = transform @ cell
    dataset = ask_spglib(spglib.get_symmetry_dataset, basis, positions, types)
    fractional = positions @ np.linalg.inv(basis)
    rotations = dataset.rotations.swapaxes(1, 2)  # they act on rows: x -> x W + t
    turned = fractional @ rotations
    # For each operation and atom, the nearest image of the atom that it lands on.
    offsets = fractional - (turned + dataset.translations[:, None])[:, :, None]
    offsets -= np.rint(offsets)
    partners = np.linalg.norm(offsets @ basis, axis=-1).argmin(axis=-1)
    targets = (
        turned + dataset.translations[:, None] + np.take_along_axis(offsets, partners[..., None, None], 2)[:, :, 0]
    )

    translations = (targets - turned).mean(axis=1)  # those that keep the centre of the atoms in place
    simple = np.rint(translations * _DENOMINATOR) / _DENOMINATOR
    if np.linalg.norm((simple - translations) @ basis, axis=1).max() < SYMMETRY_TOLERANCE:
        translations = simple
    fractional = ((targets - translations[:, None]) @ np.linalg.inv(rotations)).mean(axis=0)
    basis = _symmetric_basis(basis, rotations)
    return np.rint(np.linalg.inv(transform)) @ basis, fractional @ basis, dataset.international


def count_rotations(cell: RealArray, positions: RealArray, types: IntArray) -> int:
    """Return the order of the point group, with the inversion that time reversal adds among k-points."""
    rotations = ask_spglib(spglib.get_symmetry_dataset, cell, positions, types).rotations
    return len(np.unique(np.concatenate([rotations, -rotations]), axis=0))


def _symmetric_basis(basis: RealArray, rotations: IntArray) -> RealArray:
    inverse = np.linalg.inv(basis)
    cartesian = inverse @ rotations @ basis
    exact = _EXACT_ENTRIES[np.abs(cartesian[..., None] - _EXACT_ENTRIES).argmin(axis=-1)]
    if np.abs(exact - cartesian).max() < SYMMETRY_TOLERANCE:
        return (np.linalg.inv(rotations) @ basis @ exact).mean(axis=0)
    # A crystal at any other angle: the pure strain that gives it the average metric.
    values, vectors = np.linalg.eigh((cartesian @ cartesian.swapaxes(1, 2)).mean(axis=0))
    return basis @ (vectors * np.sqrt(values)) @ vectors.T


def ask_spglib(
    function: Callable[..., Any], cell: RealArray, positions: RealArray, types: IntArray, **options: Any
) -> Any:
    # spglib is moving from returning None to raising, and warns of it at every call.
    with warnings.catch_warnings(action='ignore', category=DeprecationWarning), suppress(spglib.SpglibError):
        result = function((cell, positions @ np.linalg.inv(cell), types), symprec=SYMMETRY_TOLERANCE, **options)
        if result is not None:
            return result
    raise InputError('spglib cannot find the symmetry of this cell. Pass --keep-cell to use it as it is.')
