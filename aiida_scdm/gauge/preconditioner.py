"""An approximate inverse Hessian of the spread."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray
from aiida_scdm.kspace.mesh import mesh_addresses
from aiida_scdm.kspace.neighbours import Neighbours

_LEAST_COST = 0.2  # of mixing two functions on one site, relative to their spread
_LEAST_SPREAD = 0.05  # Å², so that point-like functions do not make that cost zero
_OUTWARD_STEP = 0.45  # of the inverse diagonal; just under the half at which the fastest mode turns unstable
_STALE_DISTANCE = 0.1  # Å that a centre may move before the costs are computed again


def outward_scale(neighbours: Neighbours) -> float:
    """Return the factor for states from outside the subspace.

    They have no smooth gauge, so only the diagonal of the Hessian is known.
    """
    along_mesh = neighbours.indices[0] != 0
    return _OUTWARD_STEP * len(neighbours.indices) / float(np.abs(neighbours.weights[along_mesh]).sum() + 1)


class MixingPreconditioner:
    """Mixing the function m of cell R into the function n costs the square of their distance, |R + r_m − r_n|²."""

    def __init__(self, neighbours: Neighbours, mesh: Mesh) -> None:
        self._neighbours = neighbours
        addresses = mesh_addresses(mesh)
        self._lattice_phases = np.exp(2j * np.pi * (addresses / mesh) @ addresses[neighbours.indices[0]].T)
        self._fourier = [np.fft.fft(np.eye(size), norm='ortho') for size in mesh]
        self._kernel_centres: RealArray | None = None

    def __call__(self, matrices: ComplexArray, centres: RealArray, spreads: RealArray) -> ComplexArray:
        """Apply it to the anti-Hermitian A(k) of dU = U A."""
        if self._kernel_centres is None or np.abs(centres - self._kernel_centres).max() > _STALE_DISTANCE:
            self._kernel_centres = centres
            self._kernel = self._inverse_costs(centres, spreads).astype(matrices.dtype)
        in_cells = self._transform(matrices, [matrix.conj() for matrix in self._fourier])
        return self._transform(in_cells * self._kernel, self._fourier)

    def _inverse_costs(self, centres: RealArray, spreads: RealArray) -> RealArray:
        weights = np.abs(self._neighbours.weights)
        phases = np.exp(1j * self._neighbours.vectors @ centres.T)
        pairs = weights[:, None, None] * phases[:, :, None] * phases[:, None].conj()
        squared_distances = 2 * (weights.sum() - np.tensordot(self._lattice_phases, pairs, axes=1).real)
        least_cost = _LEAST_COST * max(np.median(spreads), _LEAST_SPREAD)
        return len(squared_distances) / (2 * (squared_distances + least_cost))

    def _transform(self, matrices: ComplexArray, factors: list[ComplexArray]) -> ComplexArray:
        """On meshes this small, three matrix products are faster than an FFT."""
        result = matrices
        leading = 1
        for factor in factors:
            result = factor.astype(matrices.dtype) @ result.reshape(leading, len(factor), -1)
            leading *= len(factor)
        return result.reshape(matrices.shape)
