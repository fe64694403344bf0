"""One real basis for the Bloch states of every k-point, cut to one cell (Wu et al., Section S5)."""

from collections.abc import Iterable

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.bloch.plane_waves import PlaneWaves
from aiida_scdm.crystal.lattice import nearest_translations, reduction_matrix
from aiida_scdm.kspace.mesh import reciprocal_cell


class CellGrid:
    """The coarsest grid on which inner products are still exact, folded into a Wigner-Seitz cell around the atoms.

    That cell is the most compact one, so it adds least to the range of the Hamiltonian.
    """

    def __init__(self, cell: RealArray, positions: RealArray, largest_wavenumber: float) -> None:
        from scipy.fft import next_fast_len

        reduction = reduction_matrix(reciprocal_cell(cell))
        self._to_reduced = np.rint(np.linalg.inv(reduction)).astype(int)
        reduced = reduction @ reciprocal_cell(cell)
        # Two plane waves of one sphere must not differ by a period of the grid.
        diameter = reach = 2 * largest_wavenumber
        while True:
            self.shape = tuple(next_fast_len(int(reach / length) + 1) for length in np.linalg.norm(reduced, axis=1))
            periods = np.array(self.shape)[:, None] * reduced
            if np.linalg.norm(reduction_matrix(periods) @ periods, axis=1).min() > diameter:
                break
            reach *= 1.03
        points = (np.indices(self.shape).reshape(3, -1).T / self.shape) @ self._to_reduced.T
        self._points = (points + nearest_translations((points - _centre(positions)) @ cell, cell)).astype(np.float32)

    def sample(self, states: PlaneWaves) -> ComplexArray:
        """Return ψ on the grid with the norm 1, with the shape (num_bands, num_spinor, num_points)."""
        reduced = PlaneWaves(states.kpoint, states.miller @ self._to_reduced, states.coefficients)
        values = reduced.periodic_on_grid(self.shape)
        angles = self._points @ (2 * np.pi * states.kpoint).astype(np.float32)
        values *= (np.cos(angles) + 1j * np.sin(angles)) / np.float32(np.sqrt(len(angles)))
        return values


def _centre(positions: RealArray) -> RealArray:
    """Return the point opposite the widest gap between atoms on each axis, so that the cut goes through vacuum."""
    heights = np.sort(positions % 1, axis=0)
    gaps = np.diff(heights, axis=0, append=heights[:1] + 1)
    widest = (gaps.argmax(axis=0), np.arange(3))
    return heights[widest] + gaps[widest] / 2 - 0.5


def real_rows(values: ComplexArray) -> RealArray:
    """Return the real parts of all rows, and below them the imaginary parts."""
    rows = values.reshape(-1, values.shape[-1])
    return np.concatenate([rows.real, rows.imag])


def grow_basis(batches: Iterable[RealArray], tolerance: float) -> RealArray:
    """Return orthonormal rows that span the rows of the batches, up to a mean squared residual of `tolerance`.

    The rank saturates, so this stops at the first two batches in a row that the basis already holds.
    """
    basis = np.empty((0, 0), dtype=np.float32)
    held = 0
    for batch in batches:
        basis = basis.reshape(-1, batch.shape[1])
        residual = batch - (batch @ basis.T) @ basis
        weights, vectors = np.linalg.eigh((residual @ residual.T).astype(float))
        held = held + 1 if weights.sum() < 2 * tolerance * len(batch) else 0
        # Directions far below the strongest are rounding noise in single precision; the next batch finds them.
        kept = (np.cumsum(weights) > tolerance * len(batch)) & (weights > 1e-5 * weights[-1])
        added = (vectors[:, kept] / np.sqrt(weights[kept])).T.astype(np.float32) @ residual
        added -= (added @ basis.T) @ basis
        added = np.linalg.inv(np.linalg.cholesky((added @ added.T).astype(float))).astype(np.float32) @ added
        basis = np.concatenate([basis, added])
        if held == 2:
            break
    return basis
