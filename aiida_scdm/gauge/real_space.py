"""Wannier functions in real space: w_n(r) = (1/N) Σ_k exp(ik·r) Σ_m u_mk(r) U_mn(k)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, Mesh, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.kspace.mesh import mesh_addresses

MAX_GRID_VALUES = 500_000_000  # of all functions together
_BATCH = 16  # k-points in one matrix product


@dataclass(frozen=True)
class GridFunction:
    """A function at the points origin + (i, j, k) @ steps, in Å^(-3/2)."""

    values: RealArray  # (n1, n2, n3): the real part, or the modulus of a spinor
    origin: RealArray
    steps: RealArray
    centre: RealArray
    imaginary_share: float  # of the norm, left out of `values`


@dataclass(frozen=True)
class Sites:
    """The atoms of a cell."""

    cell: RealArray
    symbols: Sequence[str]  # may carry tags, as in Fe1
    positions: RealArray  # Cartesian

    def atoms_in(self, function: GridFunction) -> tuple[IntArray, RealArray]:
        """Return the indices and positions of the atoms' images in a function's box."""
        inverse = np.linalg.inv(self.cell)
        size = np.rint(np.diag(function.steps @ inverse) * function.values.shape).astype(int)
        cells = np.array(list(itertools.product(*map(range, size))))
        fractions = ((self.positions - function.origin) @ inverse + 1e-6) % 1 - 1e-6
        positions = (fractions[:, None] + cells).reshape(-1, 3) @ self.cell + function.origin
        return np.repeat(np.arange(len(fractions)), len(cells)), positions


def functions_on_grids(
    states: Iterable[tuple[RealArray, ComplexArray]], centres: RealArray, cell: RealArray, supercell: Mesh
) -> list[GridFunction]:
    """Return each function in a box of `supercell` cells around its centre.

    `states` gives each fractional k-point of the mesh with Σ_m u_mk(r) U_mn(k). That has the shape
    (num_functions, num_spin_components, n1, n2, n3) and a mean square of 1. Few of them are held at a time.
    """
    iterator = iter(states)
    first = next(iterator)
    iterator = itertools.chain([first], iterator)
    shape = first[1].shape
    cells = mesh_addresses(supercell)
    if math.prod(shape) * len(cells) > MAX_GRID_VALUES:
        raise InputError('The functions would not fit in memory. Plot fewer of them, or use a smaller supercell.')
    grid = np.array(shape[2:])
    corners = np.rint((centres @ np.linalg.inv(cell) - np.array(supercell) / 2) * grid).astype(int)
    sums = np.zeros((len(centres), len(cells), math.prod(shape[1:])), np.complex64)
    num_kpoints = 0
    for batch in iter(lambda: list(itertools.islice(iterator, _BATCH)), []):
        num_kpoints += len(batch)
        phases = np.exp(2j * np.pi * cells @ np.array([kpoint for kpoint, _ in batch]).T).astype(np.complex64)
        for index, corner in enumerate(corners):
            sums[index] += phases @ np.array([_in_first_cell(k, parts[index], corner) for k, parts in batch])
    steps = cell / grid[:, None]
    functions = []
    for values, corner, centre in zip(sums, corners, centres, strict=True):
        boxed = values.reshape(*supercell, *shape[1:]).transpose(3, 0, 4, 1, 5, 2, 6).reshape(-1, *grid * supercell)
        real, share = _made_real(boxed / (num_kpoints * math.sqrt(abs(np.linalg.det(cell)))))
        functions.append(GridFunction(real, corner @ steps, steps, centre, share))
    return functions


def _in_first_cell(kpoint: RealArray, periodic: ComplexArray, corner: RealArray) -> ComplexArray:
    """Return exp(ik·r) u(r) in the cell that starts at the grid point `corner`."""
    x, y, z = (
        np.exp(2j * np.pi * k * (start + np.arange(size)) / size).astype(np.complex64)
        for k, start, size in zip(kpoint, corner, periodic.shape[1:], strict=True)
    )
    rolled = np.roll(periodic.astype(np.complex64, copy=False), -corner, axis=(1, 2, 3))
    return (rolled * (x[:, None, None] * (y[:, None] * z))).ravel()


def _made_real(values: ComplexArray) -> tuple[RealArray, float]:
    """Return the most real form of a function, or a spinor's modulus, and the share of the norm that is left out."""
    if len(values) == 2:
        return np.linalg.norm(values, axis=0), 0.0
    turned = values[0] * np.exp(-0.5j * np.angle((values**2).sum()))
    real = turned.real * np.sign(turned.real.flat[np.abs(turned.real).argmax()])
    return real, float((turned.imag**2).sum() / (np.abs(turned) ** 2).sum())
