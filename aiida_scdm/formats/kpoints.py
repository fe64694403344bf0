"""A text file of fractional k-points: a plain list, pw.x's K_POINTS card, or VASP's KPOINTS."""

import math
import re
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number, read_text

MAX_KPOINTS = 100_000
_LONGEST_LINE = 100  # bytes, on average
# A list of irreducible points starts with Γ, whose weight is 1, or 2 with spin. A path starts with more steps.
_LARGEST_FIRST_WEIGHT = 2
_PW_CARD = re.compile(r'k_points\W*(\w*)', re.I)
_VASP_HEADER = re.compile(r'.*\n[ \t]*(\d+).*\n[ \t]*(l.*\n[ \t]*)?([rck])[a-z]*\b.*\n', re.I)

_Row = tuple[int, list[str]]  # a line's number and its words


def read_kpoints(path: Path | str) -> RealArray:
    """Return the k-points, with the shape (k-point, 3). The corners of a path are filled in."""
    text = read_text(path, _LONGEST_LINE * MAX_KPOINTS)
    rows = [(number, _words(line)) for number, line in enumerate(text.split('\n'), 1)]
    rows = [(number, words) for number, words in rows if words]
    vasp_header = _VASP_HEADER.match(text)
    try:
        if vasp_header:
            return _read_vasp(vasp_header, rows)
        return _read_list(rows)
    except InputError as error:
        raise InputError(f'{path}: {error}') from None


def _read_list(rows: list[_Row]) -> RealArray:
    """As in pw.x's and Wannier90's lists, a count may come first and a weight last."""
    card = rows and _PW_CARD.match(' '.join(rows[0][1]))
    option = ''
    if card:
        option = card[1].lower() or 'tpiba'
        rows = rows[1:]
    if option not in ('', 'crystal', 'crystal_b'):
        raise InputError(f'K_POINTS {option} are no fractional k-points. Give them as crystal or crystal_b.')
    if rows and len(rows[0][1]) == 1 and rows[0][1][0].isdecimal():
        _check_declared(int(rows[0][1][0]), len(rows) - 1)
        rows = rows[1:]
    table = _table(rows)
    if len(table) > 1 and [words[0] for _, words in rows] == [str(index + 1) for index in range(len(rows))]:
        raise InputError('Its first column numbers the lines. Remove it.')

    counts = table[:-1, 3:].ravel()  # pw.x ignores that of the last corner
    may_be_path = len(counts) > 0 and (counts == np.rint(counts)).all() and counts.min() >= 0
    if option == 'crystal_b' and len(table) > 1:
        if not may_be_path:
            raise InputError('A path of crystal_b needs a whole number of steps after each corner. Add them.')
        return _join_corners(table[:, :3], np.maximum(counts, 1))
    if not option and may_be_path and counts[0] > _LARGEST_FIRST_WEIGHT:
        raise InputError(
            'Its fourth column may count the steps of a path, or be weights. Start the file with the line '
            '`K_POINTS crystal_b` for a path, or `K_POINTS crystal` for these points alone.'
        )
    return table[:, :3]


def _read_vasp(header: re.Match[str], rows: list[_Row]) -> RealArray:
    count, line_mode, frame = header.groups()
    if frame.lower() != 'r':
        raise InputError('Its k-points are Cartesian. Give them as Reciprocal.')
    rows = [(number, words[:3]) for number, words in rows if number > header[0].count('\n')]
    if not line_mode:
        rows = rows[: int(count)]  # tetrahedra may follow
        _check_declared(int(count), len(rows))
        return _table(rows)
    if len(rows) % 2:
        raise InputError('In line mode each segment needs two ends. Add the missing one.')
    _check_count(int(count) * len(rows) // 2)
    segments = _table(rows).reshape(-1, 2, 3)
    return np.concatenate([np.linspace(start, end, int(count)) for start, end in segments])


def _join_corners(corners: RealArray, counts: RealArray) -> RealArray:
    _check_count(int(counts.sum()) + 1)
    segments = [
        np.linspace(start, end, int(count), endpoint=False)
        for start, end, count in zip(corners[:-1], corners[1:], counts, strict=True)
    ]
    return np.concatenate([*segments, corners[-1:]])


def _table(rows: list[_Row]) -> RealArray:
    """Return the numbers, in three columns or four."""
    _check_count(len(rows))
    table = []
    for number, words in rows:
        try:
            values = [fortran_number(word) for word in words]
        except ValueError:
            values = []
        if len(values) not in (3, 4) or len(words) != len(rows[0][1]) or not all(map(math.isfinite, values)):
            raise InputError(
                f'On line {number}, {" ".join(words)[:60]!r} is not a k-point. Give three fractional coordinates on '
                'each line, with decimal points.'
            )
        table.append(values)
    return np.array(table)


def _check_declared(declared: int, listed: int) -> None:
    if declared != listed:
        raise InputError(f'It declares {declared} k-points and lists {listed}. Make them agree.')


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_KPOINTS:
        raise InputError(f'It gives {count} k-points. Give 1 to {MAX_KPOINTS}.')


def _words(line: str) -> list[str]:
    line = re.split('[#!]', line)[0].strip()
    if re.search(r'\d,\d', line) and re.search(r'\d[\s;]+[-\d]', line):  # decimal commas, between other separators
        line = line.replace(',', '.')
    return [word for word in re.split(r'[\s,;"]+', line) if word]
