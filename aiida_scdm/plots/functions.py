"""Sections through Wannier functions."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.gauge.real_space import GridFunction, Sites

MAX_PANELS = 48
_NEAR_PLANE = 0.4  # Å, within which an atom is marked
_SECOND_LOBE = 0.5  # of the maximum: a negative lobe this strong helps to set the plane
_STRONG = 0.1  # of the largest amplitude; the picture shows where a function exceeds it
_LEAST_REACH = 2.0  # Å, so that the nearest atoms show


def draw_functions(
    path: Path | str, functions: Mapping[int, GridFunction], sites: Sites, captions: Mapping[int, str] | None = None
) -> None:
    """Draw the first `MAX_PANELS` functions, each in a plane through its centre and lobes. Keys count from 0.

    A caption is the second line of its function's title.
    """
    from matplotlib.figure import Figure
    from scipy.ndimage import map_coordinates

    shown = list(functions.items())[:MAX_PANELS]
    columns = min(len(shown), 4 if len(shown) <= 4 * 4 else 6)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(2.7 * columns + 0.3, 2.8 * rows + 0.3), layout='constrained')
    for panel, (number, function) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, panel, aspect='equal')
        title = f'Function {number + 1}'
        if captions and number in captions:
            title += f'\n{captions[number]}'
        axes.set_title(title, parse_math=False)
        indices, positions = sites.atoms_in(function)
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
                axes.annotate(sites.symbols[index], (x, y), (3, 3), textcoords='offset points', parse_math=False)
    figure.supxlabel('Å from the centre. Red is positive, blue negative.', fontsize='medium')
    figure.savefig(path, dpi=110)


def _frame(function: GridFunction, atoms: RealArray) -> tuple[RealArray, float]:
    """Return the axes of the plane and its normal, and the half-width to show."""
    values = function.values
    offset = function.origin - function.centre
    extremes = np.transpose(np.unravel_index([values.argmax(), values.argmin()], values.shape))
    lobes = extremes @ function.steps + offset
    if values.min() >= -_SECOND_LOBE * values.max():
        lobes = lobes[:1]
    atoms = atoms[np.argsort(np.linalg.norm(atoms, axis=1))]
    # An atom close to the centre sets the first axis more exactly than a point of the grid does.
    candidates = [*atoms[:1], *lobes, *atoms[1:], *np.eye(3)]
    axes: list[RealArray] = []
    for candidate in candidates:
        rest = candidate - sum((candidate @ axis) * axis for axis in axes)
        if len(axes) < 2 and np.linalg.norm(rest) > max(0.25, 0.4 * np.linalg.norm(candidate)):
            axes.append(rest / np.linalg.norm(rest))
    strong = np.argwhere(np.abs(values) > _STRONG * np.abs(values).max()) @ function.steps + offset
    extent = float(np.quantile(np.linalg.norm(strong, axis=1), 0.98))  # without a few far specks
    return np.array([*axes, np.cross(axes[0], axes[1])]), max(_LEAST_REACH, 1.2 * extent)
