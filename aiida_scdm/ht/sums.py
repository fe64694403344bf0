"""The Fourier sums of HT, M(q) = Σ_k w(q − k) Σ_n f(E_nk) C_nk C_nk†, within a limit of memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, Mesh, RealArray
from aiida_scdm.model.operator import WignerSeitz

MEMORY = 1_200_000_000  # bytes, for the matrices M(q) of one pass over the mesh
_FLOAT = 4  # bytes
_LARGEST_GROUP = 64  # of mesh points whose M(k) are added in one matrix product
_GROUP_SHARE = 6  # those M(k) may take the memory divided by this

# Mesh indices, and C at those points with the shape (points, num_bands, basis size)
Block = tuple[IntArray, ComplexArray]


class Sum(NamedTuple):
    """Several matrices that differ only in the weights of the mesh points."""

    values: RealArray  # f(E), never positive: (mesh point, band)
    weights: Callable[[IntArray], RealArray]  # from the indices of some matrices to their (matrix, mesh point)
    count: int  # type: ignore[assignment]


class FourierKernel:
    """w(q − k), for lattice vectors in the Wigner-Seitz cell of a `supercell` that is at most the mesh's."""

    def __init__(self, cell: RealArray, mesh: Mesh, supercell: Mesh) -> None:
        images = WignerSeitz.around(np.zeros((1, 3)), cell, supercell)
        self._mesh = mesh
        self._vectors = images.vectors
        self._shares = images.weights.ravel()
        self._folded = np.ravel_multi_index(tuple(images.vectors.T), mesh, mode='wrap')
        # What each term is multiplied by: for w itself, and for its derivatives in Cartesian q
        self._factors = np.vstack([np.ones(len(images.vectors)), 1j * (images.vectors @ cell).T])

    def weights(self, kpoints: RealArray, chosen: IntArray) -> RealArray:
        """Return w at the `chosen` ones of some fractional points, with the shape (point, mesh point)."""
        return np.array([self._row(kpoints[index], 0) for index in chosen])

    def with_derivatives(self, kpoints: RealArray, chosen: IntArray) -> RealArray:
        """Return the `chosen` rows of a list that has four for each point: w, and its derivatives in Å."""
        return np.array([self._row(kpoints[index // 4], index % 4) for index in chosen])

    def _row(self, kpoint: RealArray, component: int) -> RealArray:
        phases = np.exp(2j * np.pi * (self._vectors @ kpoint))
        terms = np.zeros(math.prod(self._mesh), dtype=complex)
        np.add.at(terms, self._folded, self._shares * self._factors[component] * phases)
        return np.fft.fftn(terms.reshape(self._mesh), norm='forward').real.ravel().astype(np.float32)


def interpolated_matrices(
    blocks: Iterable[Block], size: int, sums: list[Sum], memory: int = MEMORY
) -> Iterator[tuple[int, ComplexArray]]:
    """Yield each matrix of each sum in order, with the index of its sum. Each pass iterates `blocks` once."""
    owners = np.repeat(np.arange(len(sums)), [item.count for item in sums])
    rows = np.concatenate([np.arange(item.count) for item in sums])
    num_passes = min(len(rows), math.ceil(_FLOAT * size**2 * len(rows) / memory))
    if num_passes > 1 and 2 * _FLOAT * size * sums[0].values.size < memory / 2:
        blocks = list(blocks)
    roots = [np.sqrt(-item.values).astype(np.float32) for item in sums]
    group_size = int(np.clip(memory // (_GROUP_SHARE * _FLOAT * size**2), 1, _LARGEST_GROUP))

    for chosen in np.array_split(np.arange(len(rows)), num_passes):
        present = np.unique(owners[chosen]).tolist()
        weights = {owner: sums[owner].weights(rows[chosen[owners[chosen] == owner]]) for owner in present}
        totals = {owner: np.zeros((len(weights[owner]), size**2), dtype=np.float32) for owner in present}
        for points, coefficients in regroup(blocks, group_size):
            for owner in present:
                _accumulate(totals[owner], weights[owner][:, points], coefficients * roots[owner][points, :, None])
        for owner in present:
            for packed in totals.pop(owner):
                yield owner, _unpack(packed.reshape(size, size))
        del packed  # it is a view, and would keep the whole pass in memory during the next


def regroup(blocks: Iterable[Block], count: int) -> Iterator[Block]:
    """Yield blocks of `count` points, and then the rest."""
    points: list[int] = []
    coefficients: list[ComplexArray] = []
    for more_points, more_coefficients in blocks:
        points.extend(more_points)
        coefficients.extend(more_coefficients)
        while len(points) >= count:
            yield np.array(points[:count]), np.array(coefficients[:count])
            del points[:count], coefficients[:count]
    if points:
        yield np.array(points), np.array(coefficients)


def _accumulate(totals: RealArray, weights: RealArray, scaled: ComplexArray) -> None:
    """Subtract Σ_k w(q − k) Σ_n C C† from `totals`. A Hermitian matrix is held as the real matrix Re + Im."""
    from scipy.linalg.blas import sgemm

    real = scaled.real
    imaginary = scaled.imag
    left = np.concatenate([real, imaginary], axis=1).swapaxes(1, 2)
    right = np.concatenate([real - imaginary, real + imaginary], axis=1)
    packed = (left @ right).reshape(len(scaled), -1)
    sgemm(-1.0, packed.T, weights.T, 1.0, totals.T, overwrite_c=True)


def _unpack(packed: RealArray) -> ComplexArray:
    matrix = np.empty(packed.shape, dtype=np.complex64)
    transposed = np.ascontiguousarray(packed.T)
    np.add(packed, transposed, out=matrix.real)
    np.subtract(packed, transposed, out=matrix.imag)
    matrix *= 0.5
    return matrix
