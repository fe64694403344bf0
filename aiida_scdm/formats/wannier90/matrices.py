"""The `.mmn`, `.amn` and `.eig` files, plain or compressed."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray, dagger
from aiida_scdm.errors import InputError
from aiida_scdm.formats.number_tables import format_lines, format_table
from aiida_scdm.formats.text import COMPRESSED_SUFFIXES, atomic_path, read_text, write_text
from aiida_scdm.formats.wannier90.win import Win
from aiida_scdm.kspace.neighbours import Neighbours, link_neighbours, weigh_steps
from aiida_scdm.records.version import STAMP

MAX_MATRIX_FILE_SIZE = 8_000_000_000  # once decompressed
_SAME_RUN = 'Use the files of one run.'


@dataclass(frozen=True)
class Overlaps:
    """The k-points are in the order of the `.win` file."""

    matrices: ComplexArray  # (num_kpoints, num_neighbours, num_bands, num_bands)
    neighbours: Neighbours


def find_file(path: Path) -> Path | None:
    """Return the file, or else its compressed form, if there is one."""
    candidates = (path.with_name(path.name + suffix) for suffix in ('', *COMPRESSED_SUFFIXES))
    return next((candidate for candidate in candidates if candidate.exists()), None)


def read_mmn(path: Path, win: Win) -> Overlaps:
    """Return the overlaps with their neighbours. Those at −b are added where the file has none (`gamma_only`)."""
    num_listed, body = _after_header(path, win)
    num_kpoints, size = len(win.kpoints), win.num_bands
    blocks = parse_numbers(path, body, (num_kpoints, num_listed, 5 + 2 * size**2))
    del body
    if (blocks[:, :, :5] % 1).any() or not (np.arange(num_kpoints) + 1 == blocks[:, :, 0].T).all():
        raise InputError(f'{path} does not list {num_listed} neighbours for each k-point in turn. Write it again.')
    targets = np.clip(blocks[:, :, 1], 1, num_kpoints).astype(int) - 1
    listed = np.rint((win.kpoints[targets] + blocks[:, :, 2:5] - win.kpoints[:, None]) * win.mesh).astype(int)
    steps = np.array(list(dict.fromkeys(map(tuple, [*listed[0], *-listed[0]]))))
    matches = (listed[:, :, None] == steps[:num_listed]).all(axis=3)
    if (
        not (matches.sum(axis=1) == 1).all()
        or not (targets == blocks[:, :, 1] - 1).all()
        or not steps.any(axis=1).all()
    ):
        raise InputError(f'The neighbours in {path} do not fit the k-points of {win.path} and their order. {_SAME_RUN}')
    if (weights := weigh_steps(win.cell, win.mesh, steps)) is None:
        raise InputError(f'The neighbours in {path} give no finite differences for the cell of {win.path}. {_SAME_RUN}')
    neighbours = link_neighbours(win.cell, win.mesh, steps, weights, win.kpoints)
    matrices = np.empty((num_kpoints, len(steps), size, size), dtype=complex)
    file_order = matches.argmax(axis=2)
    in_file = blocks[:, :, 5:].view(complex).reshape(num_kpoints, num_listed, size, size).mT
    matrices[np.arange(num_kpoints)[:, None], file_order] = in_file
    for index in range(num_listed, len(steps)):
        opposite = (steps == -steps[index]).all(axis=1).argmax()
        matrices[:, index] = dagger(matrices[neighbours.indices[:, index], opposite])
    if (largest := max(blocks[:, :, 5:].max(), -blocks[:, :, 5:].min())) > 2:
        raise InputError(f'{path} holds an overlap of {largest:g}, where none can exceed 1. Write it again.')
    return Overlaps(matrices, neighbours)


def read_amn(path: Path, win: Win) -> ComplexArray:
    """Return A_mn(k) = <ψ_mk|g_n>, with the shape (num_kpoints, num_bands, num_projections)."""
    num_projections, body = _after_header(path, win)
    shape = (len(win.kpoints), win.num_bands, num_projections)
    rows = parse_numbers(path, body, (shape[0] * shape[1] * shape[2], 5))
    return _placed(path, rows[:, [2, 0, 1]], rows[:, 3] + 1j * rows[:, 4], shape)


def read_eig(path: Path, num_kpoints: int, num_bands: int | None = None) -> RealArray:
    """Return the eigenvalues, with the shape (num_kpoints, num_bands). By default the file sets the second."""
    text = read_text(path, MAX_MATRIX_FILE_SIZE)
    shape = (num_kpoints, num_bands or max(1, len(text.split()) // (3 * num_kpoints)))
    rows = parse_numbers(path, text, (shape[0] * shape[1], 3))
    if np.abs(rows[:, 2]).max() > 1e7:
        raise InputError(f'{path} holds an energy of {np.abs(rows[:, 2]).max():g} eV. Write it again.')
    return _placed(path, rows[:, [1, 0]], rows[:, 2], shape)


def write_mmn(path: Path, overlaps: ComplexArray, neighbours: Neighbours) -> None:
    num_kpoints, num_neighbours, size, _ = overlaps.shape
    with atomic_path(path) as partial, partial.open('wb') as file:
        file.write(f'{STAMP}\n{size} {num_kpoints} {num_neighbours}\n'.encode())
        for index, matrices in enumerate(overlaps):
            titles = format_lines(
                np.array([index + 1]), neighbours.indices[index, :, None] + 1, neighbours.shifts[index]
            )
            lines = format_lines(matrices.mT.reshape(num_neighbours, -1, 1)).reshape(num_neighbours, -1)
            file.write(np.hstack([titles, lines]).tobytes())


def write_amn(path: Path, projections: ComplexArray) -> None:
    num_kpoints, num_bands, num_projections = projections.shape
    indices = np.indices(projections.mT.shape).reshape(3, -1)[::-1].T + 1
    body = format_table(indices, projections.mT.reshape(-1, 1))
    write_text(path, f'{STAMP}\n{num_bands} {num_kpoints} {num_projections}\n{body}')


def write_eig(path: Path, eigenvalues: RealArray) -> None:
    write_text(path, format_table(np.indices(eigenvalues.shape).reshape(2, -1)[::-1].T + 1, eigenvalues.reshape(-1, 1)))


def _after_header(path: Path, win: Win) -> tuple[int, str]:
    """Check the numbers of bands and k-points in the header. Return its third number and the rest of the file."""
    _, sizes, body = [*read_text(path, MAX_MATRIX_FILE_SIZE).split('\n', 2), '', ''][:3]
    if not (header := re.match(r'\s*(\d{1,18})\s+(\d{1,18})\s+([1-9]\d{0,17})(\s|$)', sizes, re.ASCII)):
        raise InputError(f'Line 2 of {path} is {sizes[:60]!r}, where three sizes were expected. Write it again.')
    if (int(header[1]), int(header[2])) != (win.num_bands, len(win.kpoints)):
        raise InputError(
            f'{path} has {header[1]} bands at {header[2]} k-points, but {win.path} has `num_bands` = '
            f'{win.num_bands} at {len(win.kpoints)}. {_SAME_RUN}'
        )
    return int(header[3]), body


def parse_numbers(path: Path, text: str, shape: tuple[int, ...]) -> RealArray:
    """Return the numbers in a text. Memory is taken for those that are there, never for what a header declares."""
    expected = np.prod(shape, dtype=object)
    if 'D' in text or 'd' in text:
        text = text.replace('D', 'e').replace('d', 'e')
    try:
        with warnings.catch_warnings(action='error'):  # NumPy before 2.3 only warns of what it cannot read
            numbers = np.fromstring(text, sep=' ')
    except (ValueError, DeprecationWarning):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        word = next((word for match in re.finditer(r'\S+', text) if not _is_finite(word := match[0])), '')
        raise InputError(f'{path} holds {word[:40]!r} where a number was expected. Write it again.')
    if len(numbers) != expected:
        remedy = 'Check that it was written and copied in full.' if len(numbers) < expected else _SAME_RUN
        raise InputError(f'{path} holds {len(numbers)} numbers where {expected} were expected. {remedy}')
    last_words = [line.split()[-1] for line in text[-400:].splitlines() if line.strip()][-2:]
    if not text[-1].isspace() and len(last_words[-1].lstrip('-')) < len(last_words[0].partition('.')[2]):
        raise InputError(f'{path} ends in the middle of a number. Check that it was written and copied in full.')
    return numbers.reshape(shape)


def _is_finite(word: str) -> bool:
    try:
        return bool(np.isfinite(float(word)))
    except ValueError:
        return False


def _placed(path: Path, indices: RealArray, values: ComplexArray, shape: tuple[int, ...]) -> ComplexArray:
    """Return the values in the places that their indices, counted from 1, give them."""
    places = np.ravel_multi_index(tuple(np.clip(indices, 1, shape).astype(int).T - 1), shape)
    if (indices % 1).any() or (indices < 1).any() or (indices > shape).any() or np.bincount(places).max() > 1:
        raise InputError(f'{path} does not hold each of {shape[1]} bands once at {shape[0]} k-points. {_SAME_RUN}')
    result = np.empty_like(values)
    result[places] = values
    return result.reshape(shape)
