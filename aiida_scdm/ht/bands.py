"""Hamiltonian transformation (Wu et al., Algorithm 1): bands without Wannier functions.

    M(k) = Σ_n f(E_nk) C_nk C_nk†,    M(q) = Σ_k w(q − k) M(k),    E_nq = f⁻¹(eigenvalues of M(q))

C holds the states in a basis that does not depend on k, and w is the kernel of Fourier interpolation.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.ht.sums import MEMORY, Block, FourierKernel, Sum, interpolated_matrices
from aiida_scdm.model.transform import Transform

__all__ = ['MEMORY', 'ht_bands', 'lowest_eigenpairs']

_SPARE_VECTORS = 8  # in the subspace iteration, for the eigenvalues that the interpolation's error adds


def ht_bands(
    blocks: Iterable[Block],
    size: int,
    energies: RealArray,
    cell: RealArray,
    mesh: Mesh,
    transforms: list[Transform],
    kpoints: RealArray | list[RealArray],
    memory: int = MEMORY,
    supercells: list[Mesh] | None = None,
) -> list[RealArray]:
    """Return the bands in eV, with the shape (k-point, band), once for each transform.

    `blocks` covers the mesh in a basis of this `size`, and may be iterated several times. `energies` has the shape
    (mesh points, num_bands). The fractional `kpoints` are the same for all transforms, or a list with those of each.
    `supercells` cuts M(R) to a shorter range than the mesh's, for each transform.
    """
    if not isinstance(kpoints, list):
        kpoints = [kpoints] * len(transforms)
    supercells = supercells or [mesh] * len(transforms)
    sums = [
        Sum(transform.forward(energies), partial(FourierKernel(cell, mesh, supercell).weights, points), len(points))
        for transform, points, supercell in zip(transforms, kpoints, supercells, strict=True)
    ]
    num_bands = energies.shape[1]
    values: list[list[RealArray]] = [[] for _ in sums]
    for index, matrix in interpolated_matrices(blocks, size, sums, memory):
        _, projected = _project_on_range(matrix, num_bands)
        values[index].append(np.linalg.eigvalsh(projected)[:num_bands])
    return [transform.inverse(np.array(rows)) for transform, rows in zip(transforms, values, strict=True)]


def lowest_eigenpairs(matrix: ComplexArray, count: int) -> tuple[RealArray, ComplexArray]:
    """Return the lowest eigenvalues of M(q), and its eigenvectors as columns. `count` is the number of bands."""
    subspace, projected = _project_on_range(matrix, count)
    values, vectors = np.linalg.eigh(projected)
    return values[:count], subspace @ vectors[:, :count].astype(subspace.dtype)


def _project_on_range(matrix: ComplexArray, rank: int) -> tuple[ComplexArray, ComplexArray]:
    """Return orthonormal columns that span the range of M, and M in that subspace.

    Apart from the interpolation's error, M has no more than this `rank`. So two steps of subspace iteration suffice.
    """
    from scipy.linalg import qr

    shape = (len(matrix), min(rank + _SPARE_VECTORS, len(matrix)))
    subspace = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    for _ in range(2):
        subspace, _ = qr(matrix @ subspace, mode='economic', check_finite=False)
    return subspace, dagger(subspace) @ (matrix @ subspace).astype(complex)
