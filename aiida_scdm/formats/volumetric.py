"""Functions on grids as XSF and cube files, and as a picture."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.formats.columns import format_lines, format_table, format_wrapped
from aiida_scdm.formats.text import atomic_path, write_text
from aiida_scdm.formats.wannier90.keywords import BOHR
from aiida_scdm.formats.wannier90.models import COMMENT
from aiida_scdm.gauge.real_space import GridFunction

MAX_PANELS = 48
_NEAR_PLANE = 0.4  # Å


@dataclass(frozen=True)
class Crystal:
    cell: RealArray
    symbols: Sequence[str]  # may carry tags, as in Fe1
    positions: RealArray  # Cartesian

    def numbers(self) -> IntArray:
        from ase.data import atomic_numbers

        names = (re.sub('[^A-Za-z].*', '', symbol).capitalize() for symbol in self.symbols)
        return np.array([atomic_numbers.get(name[:2], atomic_numbers.get(name[:1], 0)) for name in names], dtype=int)

    def atoms_in(self, function: GridFunction) -> tuple[IntArray, RealArray]:
        """Return the indices and positions of the atoms' images in a function's box."""
        inverse = np.linalg.inv(self.cell)
        size = np.rint(np.diag(function.steps @ inverse) * function.values.shape).astype(int)
        cells = np.array(list(itertools.product(*map(range, size))))
        fractions = ((self.positions - function.origin) @ inverse + 1e-6) % 1 - 1e-6
        positions = (fractions[:, None] + cells).reshape(-1, 3) @ self.cell + function.origin
        return np.repeat(np.arange(len(fractions)), len(cells)), positions


def write_functions(stem: Path, picture: Path, functions: Mapping[int, GridFunction], crystal: Crystal) -> list[str]:
    """Write each function as XSF and as cube, and one picture of all. Return a warning if some are not real."""
    for number, function in functions.items():
        write_xsf(f'{stem}_{number + 1:05}.xsf', function, crystal)
        write_cube(f'{stem}_{number + 1:05}.cube', function, crystal)
    draw_functions(picture, functions, crystal)
    shares = [f'{own.imaginary_share:.0%} of {n + 1}' for n, own in functions.items() if own.imaginary_share > 0.01]
    return (
        [f'The files {stem.name}_* leave out the imaginary part of functions: {", ".join(shares)}.'] if shares else []
    )


def write_xsf(path: Path | str, function: GridFunction, crystal: Crystal) -> None:
    shape = np.array(function.values.shape)
    atoms = format_table(crystal.numbers()[:, None], crystal.positions) if len(crystal.symbols) else ''
    write_text(
        path,
        f'# Wannier function in Angstrom^(-3/2), {COMMENT}\nCRYSTAL\nPRIMVEC\n{format_table(crystal.cell)}'
        f'PRIMCOORD\n{len(crystal.symbols)} 1\n{atoms}\nBEGIN_BLOCK_DATAGRID_3D\nwannier_function\n'
        f'BEGIN_DATAGRID_3D_amplitude\n{format_table(shape)}{format_table(function.origin)}'
        f'{format_table((shape[:, None] - 1) * function.steps)}{format_wrapped(function.values.T.ravel(), 6, 6)}'
        'END_DATAGRID_3D\nEND_BLOCK_DATAGRID_3D\n',
    )


def write_cube(path: Path | str, function: GridFunction, crystal: Crystal) -> None:
    indices, positions = crystal.atoms_in(function)
    numbers = crystal.numbers()[indices, None]
    counts = np.array([len(indices), *function.values.shape])[:, None]
    header = format_table(counts, np.vstack([function.origin, function.steps]) / BOHR, decimals=8)
    atoms = format_table(numbers, numbers.astype(float), positions / BOHR, decimals=6) if len(indices) else ''
    # Each run along the last axis starts a line, and a line holds six values.
    runs = function.values.reshape(-1, function.values.shape[2]) * BOHR**1.5
    lines = [format_lines(runs[:, start : start + 6], decimals=7) for start in range(0, runs.shape[1], 6)]
    body = np.hstack(lines).tobytes().decode()
    write_text(path, f'Wannier function in Bohr^(-3/2)\n{COMMENT}\n{header}{atoms}{body}')


def draw_functions(path: Path | str, functions: Mapping[int, GridFunction], crystal: Crystal) -> None:
    """Draw the first `MAX_PANELS` functions, each in a plane through its centre and lobes. Keys count from 0."""
    from matplotlib.figure import Figure
    from scipy.ndimage import map_coordinates

    shown = list(functions.items())[:MAX_PANELS]
    columns = min(len(shown), 4 if len(shown) <= 16 else 6)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(2.7 * columns + 0.3, 2.8 * rows + 0.3), layout='constrained')
    for panel, (number, function) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, panel, aspect='equal', title=f'Function {number + 1}')
        indices, positions = crystal.atoms_in(function)
        frame, reach = _frame(function, positions - function.centre)
        line = np.linspace(-reach, reach, 121)
        points = function.centre + line[None, :, None] * frame[0] + line[:, None, None] * frame[1]
        coordinates = np.moveaxis((points - function.origin) @ np.linalg.inv(function.steps), 2, 0)
        section = map_coordinates(function.values, coordinates, cval=np.nan)
        levels = np.abs(function.values).max() * np.linspace(-1.05, 1.05, 22)
        axes.contourf(line, line, np.ma.masked_invalid(section), levels, cmap='RdBu_r', extend='both')
        for index, (x, y, height) in zip(indices, (positions - function.centre) @ frame.T, strict=True):
            if abs(height) < _NEAR_PLANE and max(abs(x), abs(y)) < 0.9 * reach:
                axes.plot(x, y, 'k.')
                axes.annotate(crystal.symbols[index], (x, y), (3, 3), textcoords='offset points', parse_math=False)
    figure.supxlabel('Å from the centre. Red is positive, blue negative.', fontsize='medium')
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=110)


def _frame(function: GridFunction, atoms: RealArray) -> tuple[RealArray, float]:
    """Return the axes of the plane and its normal, and the half-width to show."""
    values, offset = function.values, function.origin - function.centre
    extremes = np.transpose(np.unravel_index([values.argmax(), values.argmin()], values.shape))
    lobes = (extremes @ function.steps + offset)[: 2 if values.min() < -0.5 * values.max() else 1]
    atoms = atoms[np.argsort(np.linalg.norm(atoms, axis=1))]
    # An atom close to the centre sets the first axis more exactly than a point of the grid does.
    candidates = [*atoms[:1], *lobes, *atoms[1:], *np.eye(3)]
    axes: list[RealArray] = []
    for candidate in candidates:
        rest = candidate - sum((candidate @ axis) * axis for axis in axes)
        if len(axes) < 2 and np.linalg.norm(rest) > max(0.25, 0.4 * np.linalg.norm(candidate)):
            axes.append(rest / np.linalg.norm(rest))
    strong = np.argwhere(np.abs(values) > 0.1 * np.abs(values).max()) @ function.steps + offset
    return np.array([*axes, np.cross(axes[0], axes[1])]), max(
        2.0, 1.2 * float(np.quantile(np.linalg.norm(strong, axis=1), 0.98))
    )
