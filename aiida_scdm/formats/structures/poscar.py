"""VASP's POSCAR, CONTCAR and XDATCAR. ASE and pymatgen make up elements where such a file names none."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size
from aiida_scdm.crystal.elements import ELEMENTS, element_of, leading_symbol, parse_formula
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.frames import noting_frames
from aiida_scdm.formats.text import fortran_number, read_text

_NUMBER = r'[-+]?\.?\d\S*'
_VECTOR = rf'[ \t]*{_NUMBER}(?:[ \t,]+{_NUMBER}){{2}}.*'
HEADER = rf'.*\n[ \t]*{_NUMBER}.*(?:\n{_VECTOR}){{3}}'  # the title, the scale and the cell
_HEADER_LINES = 5
_LARGEST_POTCAR = 20_000_000  # bytes


@dataclass(frozen=True)
class _Header:
    title: str
    cell: RealArray  # Å
    scale: RealArray  # of Cartesian positions
    names: list[str]  # none in VASP 4
    counts: list[int]
    end: int  # the index of the line after it


def read_poscar(text: str, path: Path) -> Crystal:
    """Return the last structure in the file. A POTCAR beside `path` may name its elements."""
    lines = text.rstrip().split('\n')
    header = _header(lines, 0)
    start = header.end
    is_trajectory = 'config' in lines[start].lower()
    num_frames = 1
    while True:
        if lines[start].strip()[:1] in ('s', 'S'):  # selective dynamics
            start += 1
        following = start + 1 + sum(header.counts)
        if following >= len(lines):
            break
        next_header = '\n'.join(lines[following : following + _HEADER_LINES + 1])
        if re.match(rf'{HEADER}\n[ \t]*([A-Za-z]|\d+\s|\d+$)', next_header) and _is_scale(lines[following + 1]):
            header = _header(lines, following)
            start = header.end
        elif is_trajectory:
            start = following
        elif re.fullmatch(_VECTOR, lines[following]):
            raise InputError(f'It counts {sum(header.counts)} atoms and lists more. Make them agree.')
        else:  # velocities, or the density of a CHGCAR
            break
        num_frames += 1
    return noting_frames(_frame(header, lines[start], lines[start + 1 : following], path), num_frames)


def _words(line: str) -> list[str]:
    return re.split('[!#]', line)[0].replace(',', ' ').split()


def _leading(pattern: str, line: str) -> list[str]:
    """Return the words of a line up to the first that does not fit the pattern. VASP ignores the rest."""
    return list(itertools.takewhile(re.compile(pattern).fullmatch, _words(line)))


def _is_scale(line: str) -> bool:
    return len(_leading(_NUMBER, line)) == 1


def _vectors(lines: list[str]) -> RealArray:
    return np.array([[fortran_number(word) for word in _words(line)[:3]] for line in lines]).reshape(len(lines), 3)


def _header(lines: list[str], start: int) -> _Header:
    cell = _vectors(lines[start + 2 : start + _HEADER_LINES])
    scale = np.array([fortran_number(word) for word in _leading(_NUMBER, lines[start + 1])])
    if len(scale) != 3:
        scale = scale[:1]
    if len(scale) == 1 and scale[0] < 0:  # the volume
        scale = np.cbrt(-scale / abs(np.linalg.det(cell)))
    # VASP wraps long lists of names and of counts.
    end = start + _HEADER_LINES
    names: list[str] = []
    while not _leading(r'\d+', lines[end]):
        names += _words(lines[end])
        end += 1
    counts: list[int] = []
    while not counts or (len(counts) < len(names) and _leading(r'\d+', lines[end])):
        counts += map(int, _leading(r'\d+', lines[end]))
        end += 1
    check_size(sum(counts))
    if names and len(names) != len(counts):
        raise InputError(f'It counts {len(counts)} elements and names {len(names)}. Name each on line 6.')
    return _Header(lines[start].strip(), cell * scale, scale, names, counts, end)


def _frame(header: _Header, mode: str, rows: list[str], path: Path) -> Crystal:
    if len(rows) < sum(header.counts):
        raise InputError(f'It counts {sum(header.counts)} atoms and lists {len(rows)}. Check that it is complete.')
    if re.fullmatch(_VECTOR, mode):
        raise InputError('It does not say how its positions are given. Add the line `Direct` or `Cartesian`.')
    cartesian = mode.strip()[:1].lower() in ('c', 'k')
    positions = _vectors(rows) * header.scale if cartesian else _vectors(rows) @ header.cell
    kinds, notes = _kinds(header, rows, path)
    symbols = [element_of(kind) for kind in kinds]
    kinds = [symbol if kind.isalpha() and len(kind) < 3 else kind for kind, symbol in zip(kinds, symbols, strict=True)]
    return Crystal(header.cell, positions, symbols, kinds, notes=notes)


def _kinds(header: _Header, rows: list[str], path: Path) -> tuple[list[str], tuple[str, ...]]:
    """Return each atom's name, and a note if that is open to doubt."""

    def for_each_atom(names: list[str]) -> list[str]:
        return np.repeat(names, header.counts).tolist()

    trailing = _trailing_symbols(rows)
    if header.names:
        # `Fe_pv` and `Fe/1a2b` name a POTCAR, not a kind.
        kinds = for_each_atom([re.split('[_/]', name)[0] for name in header.names])
        if trailing and trailing != [element_of(kind) for kind in kinds]:
            return kinds, ('The names after the positions contradict those on line 6, which are used.',)
        return kinds, ()
    if trailing:
        return trailing, ()
    for source, names in (('POTCAR beside it', _potcar_symbols(path)), ('title', _title_symbols(header))):
        if len(names) == len(header.counts):
            return for_each_atom(names), (f'The file has no line of elements. Its {source} gives {" ".join(names)}.',)
    raise InputError(
        f'It names no elements, and its title {header.title[:40]!r} is no formula that fits the counts. Add a line '
        'with the chemical symbols above the counts.'
    )


def _trailing_symbols(rows: list[str]) -> list[str]:
    """Return the elements that follow the positions, or none unless every atom has one."""
    symbols = []
    for row in rows:
        words = re.sub('[!#,]', ' ', row).split()[3:]
        if len(words) > 2 and all(re.fullmatch(r'\.?(t|f|true|false)\.?', word.lower()) for word in words[:3]):
            words = words[3:]  # the flags of selective dynamics, whose F is no fluorine
        symbol = leading_symbol(''.join(words[:1]))
        # A comment such as `in plane` names no indium.
        if symbol is None or not words[0].startswith(symbol) or any(word.isalpha() for word in words[1:]):
            return []
        symbols.append(symbol)
    return symbols


def _potcar_symbols(path: Path) -> list[str]:
    potcar = path.with_name('POTCAR')
    if not potcar.is_file():
        return []
    return re.findall(r'TITEL\s*=\s*\S+\s+([A-Z][a-z]?)', read_text(potcar, _LARGEST_POTCAR))


def _title_symbols(header: _Header) -> list[str]:
    """Return the elements of a title that is nothing but symbols, or a formula in proportion to the counts."""
    words = _words(header.title)
    if len(words) == len(header.counts) and set(words) <= ELEMENTS:
        return words
    formula = parse_formula(' '.join(words)) or []
    if len(formula) != len(header.counts):
        return []
    multiples = [size / count for (_, size), count in zip(formula, header.counts, strict=True) if count]
    if not np.allclose(multiples, multiples[0]):
        return []
    return [symbol for symbol, _ in formula]
