"""XSF and extended XYZ files. ASE reads them, once their atoms' tags are taken out."""

import io
import re
from dataclasses import replace
from typing import Any

from aiida_scdm.crystal.crystal import Crystal, check_size, with_vacuum
from aiida_scdm.crystal.elements import element_of
from aiida_scdm.crystal.moments import as_vectors, with_computed_moments
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.frames import noting_frames

_FORTRAN_EXPONENT = re.compile(r'(?<=[\d.])[dD](?=[+-]?\d+(?:[\s"]|$))')
_ATOM_LINE = re.compile(r'^[ \t]*([A-Za-z][\w+-]*|\d+)(?=(?:[ \t]+[-+.\d]\S*){3})', re.M)
_PRIMCOORD = re.compile(r'^PRIMCOORD.*\n(\d+).*((?:\n\w+(?:[ \t]+\S+){3,})*)', re.M)
_CONVCOORD = re.compile(r'^CONVCOORD.*\n.*(\n\w+([ \t]+\S+){3,})*', re.M)


def read_xsf(text: str) -> Crystal:
    """Return the last structure in an XSF file. Its data grids are passed over."""
    from ase.io.xsf import iread_xsf

    lines = []
    for line in text.partition('BEGIN_BLOCK')[0].split('\n'):
        line = line.partition('#')[0].strip()
        if line.isalpha():
            line = line.upper()
        if line not in ('', 'MOLECULE'):
            lines.append(line)
    text = _FORTRAN_EXPONENT.sub('e', '\n'.join(lines))
    for declared, rows in _PRIMCOORD.findall(text):
        check_size(int(declared))
        listed = rows.count('\n')
        if listed != int(declared):
            raise InputError(f'PRIMCOORD declares {declared} atoms and lists {listed}. Make them agree.')
    text, labels = _without_tags(_CONVCOORD.sub('', text))
    frames = list(iread_xsf(io.StringIO(text)))
    return noting_frames(_crystal(frames[-1], labels), len(frames))


def read_xyz(text: str) -> Crystal:
    """Return the last structure in an XYZ file. One without a lattice is a molecule."""
    from ase.io import extxyz

    lines = _FORTRAN_EXPONENT.sub('e', text.strip()).split('\n')
    start = 0
    num_frames = 0
    while start < len(lines):
        count, comment, *rows = lines[start : start + 2 + _declared_atoms(lines[start])]
        start += 2 + len(rows)
        num_frames += 1
        while start < len(lines) and lines[start].lstrip().startswith('VEC'):  # ASE's other way to give the cell
            rows.append(lines[start])
            start += 1
    comment = re.sub(r'\blattice(?=\s*=)', 'Lattice', comment, flags=re.I)
    atom_lines, labels = _without_tags('\n'.join(rows[: int(count)]))
    frame = '\n'.join([count, comment, atom_lines, *rows[int(count) :], ''])
    return noting_frames(_crystal(next(extxyz.read_xyz(io.StringIO(frame), 0)), labels), num_frames)


def _declared_atoms(line: str) -> int:
    if not line.strip().isdecimal():
        raise InputError(f'It has {line[:40]!r} where a number of atoms belongs. Check the count above it.')
    check_size(int(line))
    return int(line)


def _without_tags(text: str) -> tuple[str, list[str]]:
    """Return the text with plain elements on its atoms' lines, which is all that ASE takes, and their labels."""
    labels = _ATOM_LINE.findall(text)
    return _ATOM_LINE.sub(lambda match: element_of(match[1]), text), labels


def _crystal(atoms: Any, labels: list[str]) -> Crystal:
    symbols = atoms.get_chemical_symbols()
    if len(labels) < len(atoms):
        labels = symbols
    kinds = []
    for symbol, label, tag in zip(symbols, labels[-len(atoms) :], atoms.get_tags(), strict=True):
        if label.isdigit() or label.capitalize() == symbol:
            label = symbol
        kinds.append(label + str(tag or ''))
    crystal = Crystal(atoms.cell.array, atoms.positions, symbols, kinds)
    results = getattr(atoms.calc, 'results', {})
    if 'initial_magmoms' in atoms.arrays:
        crystal = replace(crystal, moments=as_vectors(atoms.arrays['initial_magmoms']))
    elif 'magmoms' in results:
        crystal = with_computed_moments(crystal, results['magmoms'])
    return with_vacuum(crystal, atoms.pbc)
