"""What a pseudopotential file says about one atom. Lengths are in bohr and energies in Ry, as in the file."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray


@dataclass(frozen=True)
class Shell:
    """A radial function times r, for 2l + 1 functions with the harmonics of one degree."""

    degree: int
    values: RealArray  # on the first points of the radial grid
    total_momentum: float | None = None  # j, in a fully relativistic file
    label: str = ''


@dataclass(frozen=True)
class Pseudo:
    element: str
    valence: float
    radii: RealArray
    steps: RealArray  # dr/di
    orbitals: list[Shell]
    projectors: list[Shell]
    couplings: RealArray  # D_ij
    local_potential: RealArray
    density: RealArray  # 4πr² ρ of the atom
    core_density: RealArray  # ρ of the core correction
    augmentation: RealArray | None  # r² Q_ij^L(r) with the axes (L, i, j, r); None if norm-conserving

    def quadrature(self, count: int) -> RealArray:
        """Return Simpson's weights for the first `count` points. Of an even number, the last one is left out."""
        used = count - 1 + count % 2
        weights = np.zeros(count)
        weights[:used] = 2 + 2 * (np.arange(used) % 2)
        weights[[0, used - 1]] = 1
        return weights * self.steps[:count] / 3

    def bessel_transform(self, degree: int, values: RealArray, wavenumbers: RealArray) -> RealArray:
        """Return ∫ values(r) j_l(qr) dr along the last axis, for each q in 1/bohr."""
        from scipy.special import spherical_jn

        count = values.shape[-1]
        return (values * self.quadrature(count)) @ spherical_jn(degree, np.outer(self.radii[:count], wavenumbers))
