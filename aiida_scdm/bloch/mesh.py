"""Uniform k-point meshes. The rows of a cell are its lattice vectors, in Å."""

import numpy as np

from aiida_scdm.arrays import IntArray, Mesh, RealArray

ON_MESH_TOLERANCE = 1e-4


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
