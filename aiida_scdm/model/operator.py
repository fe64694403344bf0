"""Tight-binding models: H(k) = Σ_R e^{2πi k·R} H(R), with H(R)_mn = <0m|H|Rn> as in Wannier90."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, Mesh, RealArray, dagger
from aiida_scdm.crystal.lattice import shortest_images
from aiida_scdm.kspace.mesh import mesh_addresses
from aiida_scdm.kspace.neighbours import mesh_order

_PHASES_IN_MEMORY = 4_000_000


@dataclass(frozen=True)
class Operator:
    """Hoppings with every degeneracy and Wigner-Seitz shift folded in, so that a plain Fourier sum is exact."""

    vectors: IntArray  # (num_vectors, 3), in units of the lattice vectors
    hoppings: ComplexArray  # (num_vectors, num_wann, num_wann), eV

    def hamiltonians(self, kpoints: RealArray) -> ComplexArray:
        """Return H(k) at fractional k-points."""
        return np.tensordot(np.exp(2j * np.pi * (kpoints @ self.vectors.T)), self.hoppings, axes=1)

    def bands(self, kpoints: RealArray) -> RealArray:
        """Return the eigenvalues at fractional k-points, with the shape (num_kpoints, num_wann)."""
        kpoints = np.atleast_2d(np.asarray(kpoints, dtype=float))
        step = max(1, _PHASES_IN_MEMORY // max(len(self.vectors), self.hoppings[0].size))
        batches = (kpoints[start : start + step] for start in range(0, len(kpoints), step))
        return np.concatenate([np.linalg.eigvalsh(self.hamiltonians(batch)) for batch in batches])

    def on_mesh(self, mesh: Mesh) -> ComplexArray:
        """Return H(k) on `mesh_kpoints`, by FFT."""
        folded = np.zeros((*mesh, *self.hoppings.shape[1:]), dtype=self.hoppings.dtype)
        np.add.at(folded, tuple((self.vectors % mesh).T), self.hoppings)
        return np.fft.ifftn(folded, axes=(0, 1, 2), norm='forward').reshape(-1, *self.hoppings.shape[1:])

    def __add__(self, other: 'Operator') -> 'Operator':
        vectors, rows = np.unique(np.concatenate([self.vectors, other.vectors]), axis=0, return_inverse=True)
        hoppings = np.zeros((len(vectors), *self.hoppings.shape[1:]), dtype=complex)
        hoppings[rows[: len(self.vectors)]] = self.hoppings
        hoppings[rows[len(self.vectors) :]] += other.hoppings
        return Operator(vectors, hoppings)


@dataclass(frozen=True)
class WignerSeitz:
    """For each pair of functions, the lattice vectors R that bring the two nearest within the mesh's supercell."""

    mesh: Mesh
    vectors: IntArray  # (num_vectors, 3)
    weights: RealArray  # (num_vectors, num_wann, num_wann): 1 / degeneracy where the pair uses R, else 0

    @classmethod
    def around(cls, centres: RealArray, cell: RealArray, mesh: Mesh, tolerance: float = 1e-5) -> 'WignerSeitz':
        """Find the vectors for functions at the Cartesian `centres`. Distances within `tolerance` (Å) are equal."""
        addresses, size = mesh_addresses(mesh), np.array(mesh)
        rows, columns = np.triu_indices(len(centres))
        separations = (centres[columns] - centres[rows])[:, None] + addresses @ cell
        owners, translations = shortest_images(separations.reshape(-1, 3), size[:, None] * cell, tolerance)
        pairs, points = np.divmod(owners, len(addresses))
        images = addresses[points] + translations * size
        reach = np.abs(images).max(axis=0)
        box = tuple(2 * reach + 1)
        codes = np.ravel_multi_index(tuple((np.concatenate([images, -images]) + reach).T), box)
        distinct, positions = np.unique(codes, return_inverse=True)
        weights = np.zeros((len(distinct), len(centres), len(centres)))
        share = 1 / np.bincount(owners)[owners]
        weights[positions[: len(images)], rows[pairs], columns[pairs]] = share
        weights[positions[len(images) :], columns[pairs], rows[pairs]] = share
        return cls(mesh, np.transpose(np.unravel_index(distinct, box)) - reach, weights)

    def interpolate(self, matrices: ComplexArray, kpoints: RealArray | None = None) -> Operator:
        """Return the model that passes through `matrices`, given on `mesh_kpoints`.

        With `kpoints`, the mesh may be shifted and in any order.
        """
        offset = np.zeros(3)
        if kpoints is not None:
            offset = kpoints[0]
            matrices = matrices[mesh_order(kpoints, self.mesh)]
        periodic = np.fft.fftn(matrices.reshape(*self.mesh, *matrices.shape[1:]), axes=(0, 1, 2), norm='forward')
        phases = np.exp(-2j * np.pi * (self.vectors @ offset))[:, None, None]
        return Operator(self.vectors, phases * self.weights * periodic[tuple((self.vectors % self.mesh).T)])


def rotate_to_gauge(eigenvalues: RealArray, gauge: ComplexArray) -> ComplexArray:
    """Return U† diag(E) U at each k-point."""
    return dagger(gauge) @ (eigenvalues[:, :, None] * gauge)


def block_diagonal(models: list[Operator]) -> Operator:
    """Return one model that holds the given ones side by side, with no hoppings between them."""
    vectors, rows = np.unique(np.concatenate([model.vectors for model in models]), axis=0, return_inverse=True)
    ends = np.cumsum([0, *(model.hoppings.shape[1] for model in models)])
    hoppings = np.zeros((len(vectors), ends[-1], ends[-1]), dtype=complex)
    for model, start, end in zip(models, ends, ends[1:], strict=False):
        own, rows = np.split(rows, [len(model.vectors)])
        hoppings[own, start:end, start:end] = model.hoppings
    return Operator(vectors, hoppings)
