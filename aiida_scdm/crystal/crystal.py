"""A crystal as a file gives it, and the checks that every crystal must pass."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.lattice import nearest_translations, reduction_matrix
from aiida_scdm.crystal.vacuum import vacuum_axes
from aiida_scdm.errors import InputError

MAX_ATOMS = 200
MAX_VOLUME = 50_000  # Å³
MIN_DISTANCE = 0.5  # Å; the shortest bond, in H₂, is 0.74
ADDED_VACUUM = 10.0  # Å


@dataclass(frozen=True)
class Crystal:
    cell: RealArray  # rows, Å
    positions: RealArray  # Cartesian, Å
    symbols: list[str]
    kinds: list[str]  # atoms of different kinds are never taken as equivalent
    site_labels: list[str] | None = None  # a CIF's, which name sites without making them kinds
    moments: RealArray | None = None  # (num_atoms, 3), μB
    moments_per_electron: bool = False  # pw.x's unit: a fraction of the valence charge
    notes: tuple[str, ...] = ()  # what the user is told

    @property
    def formula(self) -> str:
        return ''.join(symbol + (str(count) if count > 1 else '') for symbol, count in Counter(self.symbols).items())

    def noting(self, note: str, **changes: Any) -> 'Crystal':
        return replace(self, notes=(*self.notes, note), **changes)


def element_of(label: str) -> str:
    """Return the element that a label such as `Fe1`, `FE_up`, `Mg2+` or `14` starts with."""
    if label.isdigit() and 0 < int(label) < len(chemical_symbols):
        return chemical_symbols[int(label)]
    letters = re.split('[^A-Za-z]', label)[0].capitalize()
    # A third letter may be a tag (`FeA`). A second one is only where the case shows it (`Oa` is not `Xx`).
    symbol = letters[:2] if letters[:2] in chemical_symbols or not label[1:2].isupper() else letters[:1]
    symbol = 'H' if letters in ('D', 'T') else symbol
    if symbol not in chemical_symbols[1:]:
        raise InputError(f'The atom {label!r} is of no known element. Start its name with the chemical symbol.')
    return symbol


def check_size(num_atoms: int) -> None:
    if num_atoms > MAX_ATOMS:
        raise InputError(f'The cell has {num_atoms} atoms, above the limit of {MAX_ATOMS}. Give a smaller cell.')
    if num_atoms < 1:
        raise InputError('The cell has no atoms. Check that the file is complete.')


def check_crystal(crystal: Crystal) -> Crystal:
    """Return the crystal, if pw.x could make sense of it."""
    check_size(len(crystal.symbols))
    cell, positions = crystal.cell, crystal.positions
    numbers = [cell, positions, *([] if crystal.moments is None else [crystal.moments])]
    if not all((np.abs(values) < 1e6).all() for values in numbers):
        raise InputError('The cell, a position or a moment is not a finite number of a sensible size. Correct it.')
    volume = abs(np.linalg.det(cell))
    if volume < 1e-6 * np.linalg.norm(cell, axis=1).prod() or not volume:
        raise InputError('The lattice vectors enclose no volume. Give three that are independent.')
    if volume > MAX_VOLUME:
        raise InputError(f'The cell has {volume:.0f} Å³, above the limit of {MAX_VOLUME}. Check its units and vacuum.')
    if (period := np.linalg.norm(reduction_matrix(cell) @ cell, axis=1).min()) < 2 * MIN_DISTANCE:
        raise InputError(f'The atoms overlap their own images, {period:.3f} Å away. Check the units of the cell.')
    first, second = np.triu_indices(len(positions), 1)
    if len(first):
        vectors = positions[second] - positions[first]
        distances = np.linalg.norm(vectors + nearest_translations(vectors, cell) @ cell, axis=1)
        if distances.min() < MIN_DISTANCE:
            names, pair = crystal.site_labels or crystal.kinds, distances.argmin()
            raise InputError(
                f'Atoms {first[pair] + 1} ({names[first[pair]]}) and {second[pair] + 1} ({names[second[pair]]}) '
                f'overlap: they are {distances.min():.3f} Å apart. Remove one, or check the units of the positions.'
            )
    return crystal


def with_vacuum(crystal: Crystal, periodic: Any) -> Crystal:
    """Give the directions that are not periodic their vacuum, where the cell leaves them none."""
    cell, open_axes = crystal.cell.copy(), ~np.array(periodic, dtype=bool)
    if not open_axes.any() or not (np.isfinite(cell).all() and np.isfinite(crystal.positions).all()):
        return crystal
    if abs(np.linalg.det(cell)) > 1e-6 and vacuum_axes(cell, crystal.positions)[open_axes].all():
        return crystal
    normals = np.linalg.svd(np.vstack([cell[~open_axes], np.zeros(3)]))[2][(~open_axes).sum() :]
    normals *= np.sign(normals[np.arange(len(normals)), np.abs(normals).argmax(axis=1)])[:, None]
    cell[open_axes] = normals * (np.ptp(crystal.positions @ normals.T, axis=0) + ADDED_VACUUM)[:, None]
    return crystal.noting(f'Added {ADDED_VACUUM:g} Å of vacuum along each direction that is not periodic.', cell=cell)
