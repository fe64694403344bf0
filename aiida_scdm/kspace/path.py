"""The high-symmetry path through the Brillouin zone (Setyawan & Curtarolo, Comput. Mater. Sci. 49, 299 (2010))."""

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.lattice import reduction_matrix
from aiida_scdm.crystal.vacuum import vacuum_axes

NUM_PATH_POINTS = 100


def band_path(cell: RealArray, positions: RealArray) -> tuple[RealArray, list[tuple[int, str]]]:
    """Return about 100 k-points, fractional in the cell's own axes, and the (index, label) of the special ones.

    Two labels on neighbouring indices mark a jump. The path has no component along the reciprocal vectors across
    vacuum, so a molecule gets Γ alone.
    """
    cell = np.asarray(cell, dtype=float)
    periodic = cell[~vacuum_axes(cell, positions)]
    if not len(periodic):
        return np.zeros((1, 3)), [(0, 'GAMMA')]
    # The periodic vectors in a frame of their own, where a layer lies in the xy plane and a wire along x.
    flat = np.linalg.cholesky(periodic @ periodic.T)
    branches = _special_points(flat)
    total = sum(np.linalg.norm(np.diff(list(points), axis=0), axis=1).sum() for _, points in branches)
    path: list[RealArray] = []
    labels = []
    for names, points in branches:
        for index, (name, point) in enumerate(zip(names, points, strict=True)):
            if index:
                steps = max(2, round(NUM_PATH_POINTS * np.linalg.norm(point - points[index - 1]) / total))
                path.extend(np.linspace(points[index - 1], point, steps + 1)[1:-1])
            labels.append((len(path), 'GAMMA' if name == 'G' else name))
            path.append(point)
    kpoints = np.zeros((len(path), 3))
    kpoints[:, ~vacuum_axes(cell, positions)] = np.array(path) @ flat.T
    return kpoints.round(12) + 0.0, labels


def _special_points(flat: RealArray) -> list[tuple[list[str], RealArray]]:
    """Return the names and Cartesian points (without 2π) of each unbroken branch, in one, two or three dimensions."""
    from ase.cell import Cell
    from ase.dft.kpoints import parse_path_string

    size = len(flat)
    padded = np.diag(np.abs(flat).sum() * np.array([2.0, 3.0, 4.0]))
    padded[:size, :size] = flat
    # ASE gives up on some strongly sheared cells. Any other keeps its axes, and so its usual coordinates.
    reduced = reduction_matrix(padded) @ padded
    if np.linalg.norm(padded, axis=1).prod() > 1.5 * np.linalg.norm(reduced, axis=1).prod():
        padded = reduced
    basis = np.zeros((3, 3))
    basis[:size] = padded[:size]
    path = Cell(basis).bandpath(npoints=0)
    to_cartesian = np.linalg.inv(basis[:size, :size]).T
    return [
        (names, np.array([path.special_points[name][:size] for name in names]) @ to_cartesian)
        for names in parse_path_string(path.path)
    ]
