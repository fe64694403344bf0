"""The structure in Wannier90's `.win` file. Nothing else in it needs to be right, or even there."""

import re

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size
from aiida_scdm.crystal.elements import element_of
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number
from aiida_scdm.units import BOHR


def read_win_structure(text: str) -> Crystal:
    """Return the cell and atoms, with their labels as kinds."""
    text = re.sub('[!#].*', '', text)
    vectors, unit = _block(text, 'unit_cell_cart')
    if len(vectors) != 3:
        raise InputError(f'Its unit_cell_cart has {len(vectors)} vectors. Give three.')
    cell = unit * _numbers(vectors)
    fractional, _ = _block(text, 'atoms_frac')
    cartesian, unit = _block(text, 'atoms_cart')
    if bool(fractional) == bool(cartesian):
        raise InputError('It needs either atoms_frac or atoms_cart. Give one of the two.')
    rows = fractional or cartesian
    check_size(len(rows))
    coordinates = _numbers([row[1:] for row in rows])
    positions = coordinates @ cell if fractional else coordinates * unit
    kinds = [row[0].capitalize() for row in rows]  # Wannier90 ignores the case
    return Crystal(cell, positions, [element_of(kind) for kind in kinds], kinds)


def _block(text: str, name: str) -> tuple[list[list[str]], float]:
    """Return the words on each line of a block, and the length of its unit in Å."""
    bodies = re.findall(rf'begin[\s:=_]*{name}\b.*\n((?s:.*?))end[\s:=_]*{name}', text, re.I)
    if len(bodies) > 1:
        raise InputError(f'It has the block {name} twice. Keep one of the two.')
    rows = [line.replace(',', ' ').split() for line in ''.join(bodies).split('\n') if line.strip()]
    if not rows or len(rows[0]) > 2:
        return rows, 1.0
    unit = ' '.join(rows[0]).lower()
    if 'bohr' in unit:
        return rows[1:], BOHR
    if 'ang' in unit:
        return rows[1:], 1.0
    raise InputError(f'The unit of {name} is {unit!r}. Give ang or bohr.')


def _numbers(rows: list[list[str]]) -> RealArray:
    return np.array([[fortran_number(word) for word in row[:3]] for row in rows]).reshape(len(rows), 3)
