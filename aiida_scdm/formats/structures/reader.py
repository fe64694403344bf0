"""Structure files: CIF, XSF, POSCAR, extended XYZ and pw.x input, told apart by their content."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_scdm.crystal.crystal import Crystal, check_crystal, check_size, element_of, with_vacuum
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.cif import read_cif
from aiida_scdm.formats.structures.pw_input import read_pw_input
from aiida_scdm.formats.text import COMPRESSED_SUFFIXES, read_text

MAX_FILE_SIZE = 10_000_000
_SUFFIXES = ('.cif', '.mcif', '.xsf', '.axsf', '.vasp', '.poscar', '.xyz', '.extxyz', '.in', '.inp', '.pwi')
_FORTRAN_EXPONENT = re.compile(r'(?<=[\d.])[dD](?=[+-]?\d+(?:[\s"]|$))')
_ATOM_LINE = re.compile(r'^[ \t]*([A-Za-z][\w+-]*|\d+)(?=(?:[ \t]+[-+.\d]\S*){3})', re.M)


def looks_like_structure(path: Path) -> bool:
    """Return whether a file in a folder of mixed content is named like a structure."""
    name = path.name.lower()
    for suffix in COMPRESSED_SUFFIXES:
        name = name.removesuffix(suffix)
    return name.endswith(_SUFFIXES) or 'poscar' in name or 'contcar' in name


def read_structure(path: Path | str) -> Crystal:
    """Return the crystal in a file as it is written there, or refuse it with the reason."""
    text = read_text(path, MAX_FILE_SIZE)
    name, reader = _format_of(text, path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')
            warnings.filterwarnings('error', 'Wrong number')  # ASE would drop the row of a CIF, and so the atom
            return check_crystal(reader(text))
    except InputError as error:
        raise InputError(f'{path}: {error}') from None
    except Exception as error:  # the libraries' parsers fail in every way
        detail = str(error).strip().partition('\n')[0][:200]
        if isinstance(error, StopIteration | IndexError | AssertionError) or 'StopIteration' in detail or not detail:
            detail = 'a line is missing or out of place'
        raise InputError(f'{path} is not valid as {name}: {detail}. Check that it is complete.') from error


def _format_of(text: str, path: Path | str) -> tuple[str, Callable[[str], Crystal]]:
    number = r'[-+.\d]\S*'
    formats = (
        (r'^[ \t]*&system\b', 'a pw.x input', read_pw_input),
        (r'^[ \t]*_(cell.length|atom_site)', 'a CIF', read_cif),
        (r'^[ \t]*(PRIMVEC|ATOMS[ \t]*$)', 'an XSF file', _read_xsf),
        (rf'\A.*\n[ \t]*{number}.*(\n[ \t]*{number}([ \t]+{number}){{2}}.*){{3}}', 'a POSCAR', _read_poscar),
        (r'\A\s*\d+[ \t]*\n', 'an XYZ file', _read_xyz),
    )
    for pattern, name, reader in formats:
        if re.search(pattern, text, re.I | re.M):
            return name, reader
    raise InputError(f'{path} holds no structure. Give a complete CIF, XSF, POSCAR, extended XYZ or pw.x input file.')


def _read_xsf(text: str) -> Crystal:
    from ase.io.xsf import iread_xsf

    lines = (line.partition('#')[0].strip() for line in re.split('BEGIN_BLOCK', text, maxsplit=1)[0].split('\n'))
    lines = (line.upper() if line.isalpha() else line for line in lines if line.upper() != 'MOLECULE')
    text = _FORTRAN_EXPONENT.sub('e', '\n'.join(filter(None, lines)))
    if declared := re.search(r'^PRIMCOORD.*\n(\d+).*((?:\n\w+(?:[ \t]+\S+){3,})*)', text, re.M):
        check_size(int(declared[1]))
        if (listed := declared[2].count('\n')) != int(declared[1]):
            raise InputError(f'PRIMCOORD declares {declared[1]} atoms and lists {listed}. Make them agree.')
    text, labels = _without_tags(text.partition('CONVCOORD')[0])
    return _last_frame(list(iread_xsf(io.StringIO(text))), labels)


def _read_xyz(text: str) -> Crystal:
    from ase.io.extxyz import read_xyz

    check_size(int(text.split(maxsplit=1)[0]))
    text, labels = _without_tags(_FORTRAN_EXPONENT.sub('e', text.strip()) + '\n')
    return _last_frame(list(read_xyz(io.StringIO(text), slice(None))), labels)


def _read_poscar(text: str) -> Crystal:
    from ase.io.vasp import read_vasp

    title, *lines = text.split('\n')
    lines = [_FORTRAN_EXPONENT.sub('e', re.split('[!#]', line)[0].strip()) for line in lines]
    if lines[4][0].isdigit():  # VASP 4 has no line of elements; by custom the title names them
        lines.insert(4, ' '.join(title.split()[: len(lines[4].split())]))
    names, counts = lines[4].split(), [int(count) for count in lines[5].split()]
    check_size(sum(counts))
    if len(names) != len(counts):
        raise InputError(f'It counts {len(counts)} elements and names {len(names)}. Name each on line 6.')
    # `Fe_pv` and `Fe/1a2b` name a POTCAR, not a kind.
    labels = [re.split('[_/]', name)[0] for name, count in zip(names, counts, strict=True) for _ in range(count)]
    lines[4] = ' '.join(map(element_of, names))
    return _last_frame([read_vasp(io.StringIO('\n'.join(['title', *lines])))], labels)


def _without_tags(text: str) -> tuple[str, list[str]]:
    """Return the text with plain elements on its atoms' lines, which is all that ASE takes, and their labels."""
    labels = _ATOM_LINE.findall(text)
    return _ATOM_LINE.sub(lambda match: element_of(match[1]), text), labels


def _last_frame(frames: list[Any], labels: list[str]) -> Crystal:
    atoms = frames[-1]
    symbols = atoms.get_chemical_symbols()
    labels = labels[-len(atoms) :] if len(labels) >= len(atoms) else symbols
    kinds = [
        (symbol if label.isdigit() or label.capitalize() == symbol else label) + str(tag or '')
        for symbol, label, tag in zip(symbols, labels, atoms.get_tags(), strict=True)
    ]
    crystal = Crystal(atoms.cell.array, atoms.positions, symbols, kinds)
    moments = atoms.arrays.get('initial_magmoms', getattr(atoms.calc, 'results', {}).get('magmoms'))
    if moments is not None:
        crystal = replace(crystal, moments=moments if np.ndim(moments) == 2 else np.outer(moments, [0, 0, 1]))
    if len(frames) > 1:
        crystal = crystal.noting(f'The file holds {len(frames)} structures. The last one is used.')
    return with_vacuum(crystal, atoms.pbc)
