"""Hamiltonian transformation (Wu et al., Algorithm 1): bands without Wannier functions.

    M(k) = Σ_n f(E_nk) C_nk C_nk†,    M(q) = Σ_k w(q − k) M(k),    E_nq = f⁻¹(eigenvalues of M(q))

C holds the states in a basis that does not depend on k, and w is the kernel of Fourier interpolation.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, Mesh, RealArray, dagger
from aiida_scdm.bloch.plane_waves import StateSource
from aiida_scdm.bloch.threads import stream
from aiida_scdm.bloch.unfolding import Star, Unfolding
from aiida_scdm.crystal.symmetry import reverse_time
from aiida_scdm.ht.cell_basis import CellGrid, grow_basis, real_rows
from aiida_scdm.kspace.mesh import opposite_indices
from aiida_scdm.model.operator import WignerSeitz
from aiida_scdm.model.transform import Transform

MEMORY = 1_200_000_000  # bytes, for the matrices M(q) of one pass over the mesh
_BASIS_TOLERANCE = 1e-4  # eV
_BASIS_BATCH = 256  # rows

# Mesh indices, and C at those points with the shape (points, num_bands, basis size)
Block = tuple[IntArray, ComplexArray]


class CompressedStates:
    """The states of the whole mesh in a small basis. Each iteration unfolds them anew, one star at a time."""

    def __init__(
        self, source: StateSource, unfolding: Unfolding, grid: CellGrid, importance: RealArray, threads: int = 1
    ) -> None:
        """`importance` is |f(E)| with the shape (computed points, num_bands); where it is zero, a state is skipped."""
        self._source, self._unfolding, self._grid, self._importance = source, unfolding, grid, importance
        self._threads, self._opposite = threads, opposite_indices(unfolding.mesh)
        self._basis = grow_basis(self._samples(), _BASIS_TOLERANCE)
        self._num_spinor = source(0).coefficients.shape[1]
        self.size = self._num_spinor * len(self._basis)

    def _samples(self) -> Iterator[RealArray]:
        unfolding, rows = self._unfolding, []
        # A small mesh is visited twice, since one batch adds only a limited range of scales.
        for point in np.tile(np.random.default_rng(0).permutation(np.flatnonzero(~unfolding.mirrored)), 3):
            weights = np.sqrt(self._importance[unfolding.sources[point]]).astype(np.float32)
            states = self._source(int(unfolding.sources[point]))
            states = states.with_coefficients((weights[:, None, None] * states.coefficients)[weights > 0].astype('c8'))
            rows.append(
                real_rows(self._grid.sample(states.transformed(unfolding.operations[unfolding.choices[point]])))
            )
            if sum(map(len, rows)) >= _BASIS_BATCH:
                yield np.concatenate(rows)
                rows = []
        if rows:
            yield np.concatenate(rows)

    def __iter__(self) -> Iterator[Block]:
        return stream(self._compress, self._unfolding.stars(), self._threads)

    def _compress(self, star: Star) -> Block:
        used = self._importance[star.source] > 0
        states = self._source(star.source)
        states = states.with_coefficients(states.coefficients[used].astype(np.complex64))
        block = np.zeros((len(star.points), len(used), self._num_spinor, len(self._basis)), dtype=np.complex64)
        step = max(1, _BASIS_BATCH // (2 * len(states.rows)))
        for start in range(0, len(block), step):
            values = np.array(
                [self._grid.sample(states.transformed(op)) for op in star.operations[start : start + step]]
            )
            real, imaginary = np.split(real_rows(values) @ self._basis.T, 2)
            block[start : start + step, used] = (real + 1j * imaginary).reshape(*values.shape[:3], -1)
        # This restores what the truncated basis lost, to first order.
        block[:, used] /= np.linalg.norm(block[:, used], axis=(2, 3), keepdims=True)
        opposite = self._opposite[star.points]
        paired = self._unfolding.mirrored[opposite]
        block = np.concatenate([block, reverse_time(block[paired])])
        return np.concatenate([star.points, opposite[paired]]), block.reshape(*block.shape[:2], -1)


def ht_bands(
    blocks: Iterable[Block],
    size: int,
    energies: RealArray,
    cell: RealArray,
    mesh: Mesh,
    transforms: list[Transform],
    kpoints: RealArray,
    memory: int = MEMORY,
    supercells: list[Mesh] | None = None,
) -> list[RealArray]:
    """Return the bands at fractional k-points, once for each transform.

    `blocks` covers the mesh, and may be iterated several times. `energies` has the shape (mesh points, num_bands).
    `supercells` cuts M(R) to a shorter range than the mesh's, for each transform.
    """
    kernels = [_fourier_kernel(cell, mesh, supercell) for supercell in supercells or [mesh] * len(transforms)]
    owners = np.repeat(np.arange(len(transforms)), len(kpoints))
    kpoints = np.tile(kpoints, (len(transforms), 1))
    roots = [np.sqrt(-transform.forward(energies)).astype(np.float32) for transform in transforms]
    passes = np.array_split(np.arange(len(kpoints)), min(len(kpoints), -(-4 * size**2 * len(kpoints) // memory)))
    if len(passes) > 1 and 8 * size * energies.size < memory / 2:
        blocks = list(blocks)
    values = []
    for chosen in passes:
        groups = {own: kernels[own](kpoints[chosen[owners[chosen] == own]]) for own in np.unique(owners[chosen])}
        sums = {owner: np.zeros((len(weights), size**2), dtype=np.float32) for owner, weights in groups.items()}
        for points, coefficients in _regroup(blocks, int(np.clip(memory // (24 * size**2), 1, 64))):
            for owner, weights in groups.items():
                _accumulate(sums[owner], weights[:, points], coefficients * roots[owner][points, :, None])
        values += [_lowest(row.reshape(size, size), energies.shape[1]) for total in sums.values() for row in total]
        del sums
    return [transform.inverse(np.array(values)[owners == owner]) for owner, transform in enumerate(transforms)]


def _fourier_kernel(cell: RealArray, mesh: Mesh, reach: Mesh) -> Callable[[RealArray], RealArray]:
    """Return the function that gives w(q − k), with the shape (num q, mesh points)."""
    supercell = WignerSeitz.around(np.zeros((1, 3)), cell, reach)
    folded = np.ravel_multi_index(tuple(supercell.vectors.T), mesh, mode='wrap')

    def row(kpoint: RealArray) -> RealArray:
        terms = np.zeros(np.prod(mesh), dtype=complex)
        np.add.at(terms, folded, supercell.weights.ravel() * np.exp(2j * np.pi * (supercell.vectors @ kpoint)))
        return np.fft.fftn(terms.reshape(mesh), norm='forward').real.ravel().astype(np.float32)

    return lambda kpoints: np.fromiter(map(row, kpoints), (np.float32, np.prod(mesh)), len(kpoints))


def _regroup(blocks: Iterable[Block], count: int) -> Iterator[Block]:
    """Yield blocks of `count` points, and then the rest."""
    waiting: list[tuple[int, ComplexArray]] = []
    for block in blocks:
        waiting += zip(*block, strict=True)
        while len(waiting) >= count:
            yield np.array([point for point, _ in waiting[:count]]), np.array([own for _, own in waiting[:count]])
            del waiting[:count]
    if waiting:
        yield np.array([point for point, _ in waiting]), np.array([own for _, own in waiting])


def _accumulate(sums: RealArray, weights: RealArray, scaled: ComplexArray) -> None:
    """Add Σ_k w(q − k) Σ_n C C† to `sums`. A Hermitian matrix is held as the real matrix Re + Im."""
    from scipy.linalg.blas import sgemm

    real, imaginary = scaled.real, scaled.imag
    left = np.concatenate([real, imaginary], axis=1).swapaxes(1, 2)
    packed = (left @ np.concatenate([real - imaginary, real + imaginary], axis=1)).reshape(len(scaled), -1)
    sgemm(1.0, packed.T, weights.T, 1.0, sums.T, overwrite_c=True)


def _lowest(packed: RealArray, count: int) -> RealArray:
    """Return the lowest eigenvalues of −M.

    Apart from the interpolation's error, the rank of M is at most `count`. So two steps of subspace iteration suffice.
    """
    matrix = np.empty(packed.shape, dtype=np.complex64)
    matrix.real, matrix.imag = (packed + packed.T) / 2, (packed - packed.T) / 2
    trial = np.random.default_rng(0).standard_normal((len(matrix), min(count + 8, len(matrix))), dtype=np.float32)
    subspace = np.linalg.qr(matrix @ np.linalg.qr(matrix @ trial)[0])[0]
    return -np.linalg.eigvalsh(dagger(subspace) @ (matrix @ subspace).astype(complex))[::-1][:count]
