"""The Berry curvature of occupied states (Wang, Yates, Souza & Vanderbilt, Phys. Rev. B 74, 195118 (2006), Eq. 32).

    Ω_αβ = Σ_n f_n Ω̄_nn,αβ + Σ_nm (f_m − f_n) (D_nm,α Ā_mn,β − D_nm,β Ā_mn,α + i D_nm,α D_mn,β)
    D_nm,α = (V† ∂_α H V)_nm / (E_m − E_n)

V diagonalizes H(k), and a bar means V†·V. A(k) is the Fourier sum of r(R), and Ω its curl. The curvature is given as
the vector (Ω_yz, Ω_zx, Ω_xy) in Å², with the sign of ∇ × i<u|∇u>.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.model.operator import Operator

_DEGENERATE = 1e-7  # eV. Between closer levels D is rounding noise, and the curvature is not defined.
# For x, y and z, the two other axes in cyclic order
_NEXT = [1, 2, 0]
_AFTER_NEXT = [2, 0, 1]


@dataclass(frozen=True)
class Filling:
    """Which bands of one spin channel are occupied."""

    fermi_energy: float  # eV
    num_filled: int | None = None  # where there is a gap; the count holds also where a band edge lies off the mesh

    @classmethod
    def of(cls, energies: RealArray, level: float) -> 'Filling':
        """Return the filling of some energies (k-point, band). `level` is the Fermi energy or the conduction edge."""
        below = energies < level - _DEGENERATE
        counts = np.unique(below.sum(axis=1))
        if len(counts) > 1 or not below.any():
            return cls(level)
        return cls(float(energies[below].max() + level) / 2, int(counts[0]))

    def occupations(self, energies: RealArray) -> RealArray:
        """Return 1 or 0 for each of some ascending energies (k-point, band)."""
        if self.num_filled is None:
            return (energies < self.fermi_energy).astype(float)
        filled = np.arange(energies.shape[-1]) < self.num_filled
        return np.broadcast_to(filled, energies.shape).astype(float)


def band_curvatures(
    energies: RealArray,
    states: ComplexArray,
    gradient: ComplexArray,
    connection: ComplexArray,
    curl: ComplexArray,
    pairs: BoolArray | bool = True,
) -> RealArray:
    """Return the curvature of each band in Å², with the shape (k-point, 3, band). Their sum over f_n is Eq. 32.

    `energies` and `states` are from `np.linalg.eigh` of H(k). The others are ∂H/∂k, A and ∇ × A in the Wannier gauge,
    each with the shape (k-point, 3, function, function). Only the `pairs` (k-point, band, band) mix.
    """
    kets = states[:, None]
    bras = dagger(kets)
    differences = energies[:, None, :] - energies[:, :, None]
    mixes = pairs & (np.abs(differences) > _DEGENERATE)
    inverse = np.divide(1, differences, out=np.zeros_like(differences), where=mixes)
    mixing = (bras @ gradient @ kets) * inverse[:, None]
    # Both D and Ā + iD/2 change sign or are conjugated under n ↔ m, so the sum over pairs splits into one for each n.
    shifted = bras @ connection @ kets + 0.5j * mixing
    crossed = np.vecdot(shifted[:, _AFTER_NEXT], mixing[:, _NEXT]) - np.vecdot(
        shifted[:, _NEXT], mixing[:, _AFTER_NEXT]
    )
    within = np.vecdot(kets.mT, (curl @ kets).mT)
    return within.real - 2 * crossed.real


def wannier_curvature(
    hamiltonian: Operator,
    position: Operator,
    cell: RealArray,
    kpoints: RealArray,
    occupations: Callable[[RealArray], RealArray],
) -> RealArray:
    """Return the curvature of the occupied states at fractional k-points, with the shape (k-point, 3)."""
    gradient = hamiltonian.gradient(cell)
    curl = position.curl(cell)
    curvatures = []
    for batch in gradient.batches(kpoints):
        matrices = [operator.at(batch) for operator in (hamiltonian, gradient, position, curl)]
        curvatures.append(_occupied_curvature(matrices, occupations))
    return np.concatenate(curvatures)


def curvature_on_mesh(
    hamiltonian: Operator,
    position: Operator,
    cell: RealArray,
    mesh: Mesh,
    occupations: Callable[[RealArray], RealArray],
) -> RealArray:
    """Return `wannier_curvature` on `mesh_kpoints`, by FFT and in single precision."""
    operators = (hamiltonian, hamiltonian.gradient(cell), position, position.curl(cell))
    matrices = [Operator(each.vectors, each.hoppings.astype(np.complex64)).on_mesh(mesh) for each in operators]
    planes = zip(*(np.split(each, mesh[0]) for each in matrices), strict=True)
    return np.concatenate([_occupied_curvature(plane, occupations) for plane in planes])


def _occupied_curvature(matrices: Sequence[ComplexArray], occupations: Callable[[RealArray], RealArray]) -> RealArray:
    """Return Eq. 32 from H, ∂H/∂k, A and ∇ × A."""
    hamiltonians, gradient, connection, curl = matrices
    energies, states = np.linalg.eigh(hamiltonians)
    filled = occupations(energies)
    # The terms of two occupied bands cancel. Where those nearly touch, the rounding of their huge terms would not.
    pairs = filled[:, :, None] != filled[:, None]
    return np.vecdot(band_curvatures(energies, states, gradient, connection, curl, pairs), filled[:, None])
