"""Uniform k-point meshes. The rows of a cell are its lattice vectors, in Å."""

import math
from collections.abc import Sequence

import numpy as np

from aiida_scdm.arrays import IntArray, Mesh, RealArray
from aiida_scdm.errors import InputError

ON_MESH_TOLERANCE = 1e-4  # fractional; files give k-points with five decimals or more
MAX_MESH_POINTS = 200_000


def check_mesh(mesh: Sequence[int]) -> None:
    """Refuse a mesh that is empty, or too large to compute."""
    if len(mesh) != 3 or min(mesh) < 1 or math.prod(mesh) > MAX_MESH_POINTS:
        raise InputError(
            f'The mesh would be {"×".join(map(str, mesh))}. Give three positive numbers, or a wider spacing, for '
            f'{MAX_MESH_POINTS:,} k-points at most.'
        )


def reciprocal_cell(cell: RealArray) -> RealArray:
    """Return the reciprocal lattice vectors as rows, with the factor 2π."""
    return 2 * np.pi * np.linalg.inv(cell).T


def mesh_addresses(mesh: Mesh) -> IntArray:
    """Return the integer coordinates of a mesh's points. The last axis runs fastest."""
    return np.indices(mesh).reshape(3, -1).T


def mesh_kpoints(mesh: Mesh) -> RealArray:
    """Return the fractional points of a Γ-centred mesh, in [0, 1)."""
    return mesh_addresses(mesh) / np.array(mesh)


def mesh_indices(kpoints: RealArray, mesh: Mesh) -> IntArray:
    """Return each point's index in `mesh_kpoints`, modulo the reciprocal lattice, or -1 where it is off the mesh."""
    scaled = kpoints * np.array(mesh)
    addresses = np.rint(scaled).astype(int)
    indices = np.ravel_multi_index(tuple(np.moveaxis(addresses, -1, 0)), mesh, mode='wrap')
    return np.where(np.abs(scaled - addresses).max(axis=-1) < ON_MESH_TOLERANCE * max(mesh), indices, -1)


def opposite_indices(mesh: Mesh) -> IntArray:
    """Return the index of −k for each k of the mesh."""
    return mesh_indices(-mesh_kpoints(mesh), mesh)
