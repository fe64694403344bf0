"""The `UNK` files: the periodic parts u_nk(r) on a grid, one file a k-point, as text or as Fortran records."""

import math
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import ComplexArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import read_bytes
from aiida_scdm.formats.wannier90.matrices import MAX_MATRIX_FILE_SIZE, find_file
from aiida_scdm.formats.wannier90.numbers import parse_numbers
from aiida_scdm.formats.wannier90.win import Win

# A binary file has a record of five integers, and then one for each band. Its length stands before and after each.
_MARK_SIZE = 4
_HEADER_MARK = np.int32(20).tobytes()
_HEADER_SIZE = 20 + 2 * _MARK_SIZE
_COMPLEX_SIZE = 16


def unk_path(win: Win, index: int) -> Path:
    """Return the name of the file for a k-point, counted from 0."""
    suffix = {'up': '1', 'down': '2'}[win.spin]
    if win.spinors:
        suffix = 'NC'
    return win.path.with_name(f'UNK{index + 1:05}.{suffix}')


class UnkFiles:
    """The files beside a `.win`. All must have the grid of the first one read."""

    def __init__(self, win: Win) -> None:
        self._win = win
        self._grid: list[int] | None = None
        self._paths = []
        for index in range(len(win.kpoints)):
            path = find_file(unk_path(win, index))
            if not path:
                raise InputError(
                    f'{unk_path(win, index)} does not exist. Write one for each k-point, with `write_unk = .true.` in '
                    'pw2wannier90.x or its like in your program.'
                )
            self._paths.append(path)

    def read(self, index: int) -> ComplexArray:
        """Return u with the shape (num_bands, num_spin_components, n1, n2, n3), and a mean |u|² of 1."""
        path = self._paths[index]
        win = self._win
        data = read_bytes(path, MAX_MATRIX_FILE_SIZE)
        binary = data.startswith(_HEADER_MARK) and len(data) >= _HEADER_SIZE
        if binary:
            header = np.frombuffer(data, np.int32, 5, _MARK_SIZE)
        else:
            first_line, _, data = data.partition(b'\n')
            header = parse_numbers(path, first_line.decode('latin-1'), (5,))
        *grid, kpoint, num_bands = map(int, header)
        self._grid = self._grid or grid
        if (kpoint, num_bands, grid) != (index + 1, win.num_bands, self._grid) or min(grid) < 1:
            raise InputError(
                f'{path} holds {num_bands} bands of k-point {kpoint} on the grid {grid}, where {win.num_bands} bands '
                f'of k-point {index + 1} on the grid {self._grid} were expected. Use the files of one run.'
            )
        num_records = 2 * num_bands if win.spinors else num_bands
        num_points = math.prod(grid)
        if binary:
            values = _records(path, data, num_records, num_points)
        else:
            values = parse_numbers(path, data.decode('latin-1'), (num_records, 2 * num_points)).view(complex)
        values = values.reshape(num_bands, -1, *grid[::-1]).transpose(0, 1, 4, 3, 2)
        # Programs differ in their norm. One factor for the file keeps the smaller norms of ultrasoft states.
        norm = np.linalg.norm(values) / math.sqrt(num_bands * num_points)
        if not 0 < norm < math.inf:
            raise InputError(f'{path} holds no usable wavefunctions. Write it again.')
        return values / norm


def _records(path: Path, data: bytes, num_records: int, num_points: int) -> ComplexArray:
    """Return a view of the records after the header."""
    record_size = _COMPLEX_SIZE * num_points + 2 * _MARK_SIZE
    expected = _HEADER_SIZE + num_records * record_size
    if len(data) != expected:
        raise InputError(f'{path} has {len(data)} bytes where {expected} were expected. Copy it in full.')
    offset = _HEADER_SIZE + _MARK_SIZE
    return np.ndarray((num_records, num_points), complex, data, offset, strides=(record_size, _COMPLEX_SIZE))
