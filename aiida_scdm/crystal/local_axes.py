"""The axes to which the orbitals of one site refer. They are the rows x, y and z of a rotation."""

import itertools
from collections.abc import Sequence

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.lattice import reduction_matrix

_NEXT_SHELL = 1.05  # a shell of neighbours ends where the next atom is this many times further away
_ANGLE_SLACK = 0.35  # in the cosine between two bonds: 20° about a right angle
_EQUAL_BONDS = 1e-3  # Å
_SHORTEST_REST = 0.1  # of a unit vector, from which an axis can still be made
# The cosines between the bonds of a tetrahedron or cube, and between those of a cuboctahedron
_CUBE_COSINES = (-1, -1 / 3, 1 / 3)
_CUBOCTAHEDRON_COSINES = (-1, -1 / 2, 0, 1 / 2)
_CUBIC_SLACK = 0.15


def given_axes(z_axis: Sequence[float] | None, x_axis: Sequence[float] | None) -> RealArray:
    """Return the axes with these unit vectors. One that is left out lies as near as it can to the user's own."""
    x, y, z = np.eye(3)
    if z_axis is not None:
        z = np.array(z_axis)
        x = _perpendicular(z, [x if x_axis is None else np.array(x_axis), y])
    elif x_axis is not None:
        x = np.array(x_axis)
        z = _perpendicular(x, [z, y])
    return np.array([x, np.cross(z, x), z])


def local_axes(cell: RealArray, positions: RealArray, atom: int) -> RealArray:
    """Return the axes of the octahedron, tetrahedron, cube or cuboctahedron around an atom, or else the user's."""
    bonds = _bonds(cell, positions, atom)
    lengths = np.linalg.norm(bonds, axis=1)
    for count, find in ((6, _of_octahedron), (4, _of_cube), (8, _of_cube), (12, _of_cuboctahedron)):
        if lengths[count] > _NEXT_SHELL * lengths[count - 1]:
            directions = find(bonds[:count])
            if directions is not None:
                return _named(directions)
    return np.eye(3)


def _perpendicular(axis: RealArray, candidates: list[RealArray]) -> RealArray:
    rests = (candidate - (candidate @ axis) * axis for candidate in candidates)
    rest = next(rest for rest in rests if np.linalg.norm(rest) > _SHORTEST_REST)
    return rest / np.linalg.norm(rest)


def _bonds(cell: RealArray, positions: RealArray, atom: int) -> RealArray:
    """Return the vectors to the other atoms, the shortest first."""
    basis = reduction_matrix(cell) @ cell
    fractional = (positions - positions[atom]) @ np.linalg.inv(basis)
    steps = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    vectors = ((fractional - np.rint(fractional) + steps[:, None]) @ basis).reshape(-1, 3)
    return vectors[np.argsort(np.linalg.norm(vectors, axis=1))[1:]]


def _cosines(bonds: RealArray) -> RealArray:
    directions = bonds / np.linalg.norm(bonds, axis=1)[:, None]
    return directions @ directions.T


def _has_angles(bonds: RealArray, cosines: Sequence[float], slack: float) -> bool:
    between = _cosines(bonds)[np.triu_indices(len(bonds), 1)]
    return bool(np.abs(between[:, None] - cosines).min(axis=1).max() < slack)


def _of_octahedron(bonds: RealArray) -> RealArray | None:
    """Return the three diagonals, at their true lengths."""
    if not _has_angles(bonds, (-1, 0), _ANGLE_SLACK):
        return None
    opposite = _cosines(bonds).argmin(axis=1)
    return (bonds - bonds[opposite])[np.arange(6) < opposite]


def _of_cube(bonds: RealArray) -> RealArray | None:
    """The axes bisect the bonds of a tetrahedron, which a cube holds too."""
    if not _has_angles(bonds, _CUBE_COSINES, _CUBIC_SLACK):
        return None
    directions = bonds / np.linalg.norm(bonds, axis=1)[:, None]
    partners = np.abs(directions @ directions[0] + 1 / 3) < _CUBIC_SLACK
    return _as_unit_triple(directions[0] + directions[partners])


def _of_cuboctahedron(bonds: RealArray) -> RealArray | None:
    """Two bonds at a right angle are the diagonals of a square, whose sides are two of the axes."""
    if not _has_angles(bonds, _CUBOCTAHEDRON_COSINES, _CUBIC_SLACK):
        return None
    partner = bonds[np.abs(_cosines(bonds)[0]).argmin()]
    return _as_unit_triple(np.array([bonds[0] + partner, bonds[0] - partner, np.cross(bonds[0], partner)]))


def _as_unit_triple(directions: RealArray) -> RealArray | None:
    if len(directions) != 3:
        return None
    return directions / np.linalg.norm(directions, axis=1)[:, None]


def _named(directions: RealArray) -> RealArray:
    """Make three directions orthonormal, and call them x, y and z.

    z is the one whose length differs most from the others, as a Jahn-Teller axis does, and x is the shorter of the
    rest. So equivalent sites get equivalent axes. Where lengths are equal, the axes lie nearest to the user's.
    """
    lengths = np.linalg.norm(directions, axis=1)
    left, _, right = np.linalg.svd(directions / lengths[:, None])
    orthonormal = left @ right
    oddness = np.abs(lengths - lengths.mean())
    candidates = []
    for x, y, z in itertools.permutations(range(3)):
        if oddness[z] < oddness.max() - _EQUAL_BONDS or lengths[x] > lengths[y] + _EQUAL_BONDS:
            continue
        for x_sign, z_sign in itertools.product((1, -1), repeat=2):
            x_axis = x_sign * orthonormal[x]
            z_axis = z_sign * orthonormal[z]
            candidates.append(np.array([x_axis, np.cross(z_axis, x_axis), z_axis]))
    return max(candidates, key=lambda axes: round(float(np.trace(axes)), 6))
