"""An approximate inverse Hessian of the spread."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray
from aiida_scdm.kspace.mesh import mesh_addresses
from aiida_scdm.kspace.neighbours import Neighbours

_LEAST_COST = 0.2  # of mixing two functions on one site, relative to their spread


def outward_scale(neighbours: Neighbours) -> float:
    """Return it for states from outside the subspace. They have no smooth gauge, so only the diagonal is known."""
    along_mesh = neighbours.indices[0] != 0
    return 0.45 * len(neighbours.indices) / float(np.abs(neighbours.weights[along_mesh]).sum() + 1)


class MixingPreconditioner:
    """Mixing the function m of cell R into the function n costs the square of their distance, |R + r_m − r_n|²."""

    def __init__(self, neighbours: Neighbours, mesh: Mesh) -> None:
        self._neighbours, self._mesh = neighbours, mesh
        addresses = mesh_addresses(mesh)
        self._lattice_phases = np.exp(2j * np.pi * (addresses / mesh) @ addresses[neighbours.indices[0]].T)
        self._fourier = [np.fft.fft(np.eye(size), norm='ortho') for size in mesh]
        self._kernel_centres: RealArray | None = None

    def __call__(self, matrices: ComplexArray, centres: RealArray, spreads: RealArray) -> ComplexArray:
        """Apply it to the anti-Hermitian A(k) of dU = U A."""
        if self._kernel_centres is None or np.abs(centres - self._kernel_centres).max() > 0.1:
            self._kernel_centres = centres
            self._kernel = self._inverse_costs(centres, spreads).astype(matrices.dtype)
        in_cells = self._transform(matrices, [matrix.conj() for matrix in self._fourier])
        return self._transform(in_cells * self._kernel, self._fourier)

    def _inverse_costs(self, centres: RealArray, spreads: RealArray) -> RealArray:
        weights = np.abs(self._neighbours.weights)
        phases = np.exp(1j * self._neighbours.vectors @ centres.T)
        pairs = weights[:, None, None] * phases[:, :, None] * phases[:, None].conj()
        squared_distances = 2 * (weights.sum() - np.tensordot(self._lattice_phases, pairs, axes=1).real)
        return len(squared_distances) / (2 * (squared_distances + _LEAST_COST * max(np.median(spreads), 0.05)))

    def _transform(self, matrices: ComplexArray, factors: list[ComplexArray]) -> ComplexArray:
        """On meshes this small, three matrix products are faster than an FFT."""
        result, leading = matrices, 1
        for factor in factors:
            result = factor.astype(matrices.dtype) @ result.reshape(leading, len(factor), -1)
            leading *= len(factor)
        return result.reshape(matrices.shape)
