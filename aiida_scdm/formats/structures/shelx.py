"""SHELX's `.res` and `.ins` files, also as AIRSS writes them. ASE and pymatgen ignore their symmetry operations."""

import re

import numpy as np

from aiida_scdm.crystal.crystal import Crystal, check_size
from aiida_scdm.crystal.elements import element_of
from aiida_scdm.crystal.moments import with_computed_moments
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.frames import noting_frames
from aiida_scdm.formats.structures.operations import (
    FULL_SITE,
    ORDER_REMEDY,
    SAME_SITE,
    Operations,
    expand_sites,
    periodic_lengths,
)
from aiida_scdm.formats.text import fortran_number

_CENTRINGS = {
    1: [],
    2: ['x+1/2,y+1/2,z+1/2'],
    3: ['x+2/3,y+1/3,z+1/3', 'x+1/3,y+2/3,z+2/3'],
    4: ['x,y+1/2,z+1/2', 'x+1/2,y,z+1/2', 'x+1/2,y+1/2,z'],
    5: ['x,y+1/2,z+1/2'],
    6: ['x+1/2,y,z+1/2'],
    7: ['x+1/2,y+1/2,z'],
}
# The instructions that take four numbers or more, and so look like atoms.
_NOT_ATOM = re.compile('TITL|REM|CELL|ZERR|UNIT|TWIN|FVAR|BASF|WGHT|SUMP|AFIX|DEFS|L\\.S\\.|CGLS|PLAN|GRID|FRAG|XNPD')
_FIXED = 10  # added to a parameter that is not refined; higher multiples tie it to a free variable


def read_res(text: str) -> Crystal:
    """Return the last structure in the file."""
    text = re.sub(r'=[ \t]*\n[ \t]', ' ', re.sub('[!#].*', '', text))  # `=` continues a line
    frames = re.split(r'^(?=[ \t]*CELL\s)', text, flags=re.M | re.I)[1:]
    body, *after_end = re.split(r'^[ \t]*(?:HKLF|END)\b', frames[-1], flags=re.M | re.I)
    if not after_end:
        raise InputError('It has no END. Check that it is complete.')
    rows = [line.split() for line in body.split('\n') if line.strip()]
    return noting_frames(_crystal(rows), len(frames))


def _crystal(rows: list[list[str]]) -> Crystal:
    from ase.geometry import cellpar_to_cell

    def arguments(instruction: str) -> list[list[str]]:
        return [row[1:] for row in rows if row[0].upper() == instruction]

    cell = cellpar_to_cell([fortran_number(word) for word in arguments('CELL')[0][1:7]])
    lattice = int((arguments('LATT') or [['1']])[0][0])
    operations = _operations(lattice, [''.join(words) for words in arguments('SYMM')])
    if not operations.fit(cell):
        raise InputError('Its symmetry operations do not fit its cell. Check both.')
    elements = [element_of(word) for words in arguments('SFAC') for word in words if word[0].isalpha()]
    atoms = [row for row in rows if len(row) > 4 and row[1].isdecimal() and not _NOT_ATOM.match(row[0].upper())]
    check_size(len(atoms))

    symbols = []
    fractional = []
    for label, number, *words in atoms:
        if not 0 < int(number) <= len(elements):
            raise InputError(f'The atom {label} is of element {number}, which SFAC does not name. Add it there.')
        symbols.append(elements[int(number) - 1])
        site = np.array([_parameter(word, label) for word in words[:3]])
        fractional.append(site)
        # SHELX divides the occupancy of a special position by the number of operations that leave it in place.
        images = operations.rotations @ site + operations.translations
        order = (periodic_lengths(images - site, cell) < SAME_SITE).sum()
        if len(words) > 3 and _parameter(words[3], label) * order < FULL_SITE:
            raise InputError(f'The site {label} is partly filled. {ORDER_REMEDY}')
    sites = Crystal(cell, np.array(fractional) @ cell, symbols, symbols, [row[0] for row in atoms])
    if len(operations.rotations) > 1:
        return expand_sites(sites, operations)
    # After the occupancy AIRSS writes the spin, and SHELX, which needs UNIT, the thermal motion.
    if not arguments('UNIT') and all(len(row) == 7 for row in atoms):
        sites = with_computed_moments(sites, [fortran_number(row[6]) for row in atoms])
    return sites


def _operations(lattice: int, listed: list[str]) -> Operations:
    """The size of LATT gives the centring, and a positive sign adds the inversion."""
    if abs(lattice) not in _CENTRINGS:
        raise InputError(f'LATT cannot be {lattice}. Give 1 to 7, negative without inversion.')
    operations = Operations.parse(['x,y,z', *listed])
    if lattice > 0:
        operations = operations.followed_by(Operations.parse(['x,y,z', '-x,-y,-z']))
    return operations.followed_by(Operations.parse(['x,y,z', *_CENTRINGS[abs(lattice)]]))


def _parameter(word: str, label: str) -> float:
    value = fortran_number(word)
    multiple = round(value / _FIXED)
    if abs(multiple) > 1:
        raise InputError(f'The site {label} depends on a free variable, as in a disordered crystal. {ORDER_REMEDY}')
    return value - _FIXED * multiple
