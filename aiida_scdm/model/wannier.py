"""Wannier interpolation of f(H) (Wu et al., "WI+trans")."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.model.operator import Operator
from aiida_scdm.model.transform import Transform

_BLEND_WIDTH = 0.5  # eV


@dataclass(frozen=True)
class TransformedModel:
    """f(H)(R). It cannot give the bands near the top of f, so above `handover` (eV) the plain ones stand."""

    hoppings: Operator
    transform: Transform
    handover: float

    def corrections(self, plain: RealArray, transformed: RealArray) -> RealArray:
        """Return what to add to the eigenvalues of H, given those of f(H)."""
        from scipy.special import erfc

        low = plain < self.handover + 6 * _BLEND_WIDTH
        corrections = np.zeros(plain.shape)
        share = erfc((plain[low] - self.handover) / _BLEND_WIDTH) / 2
        corrections[low] = share * (self.transform.inverse(transformed[low]) - plain[low])
        return corrections


@dataclass(frozen=True)
class WannierModel:
    """The plain H(R) of some Wannier functions and, where a transform applies, f(H)(R) in the same functions."""

    plain: Operator
    transformed: TransformedModel | None = None

    def bands(self, kpoints: RealArray) -> RealArray:
        """Return the eigenvalues at fractional k-points, with the shape (num_kpoints, num_wann)."""
        plain = self.plain.bands(kpoints)
        if self.transformed is None:
            return plain
        return plain + self.transformed.corrections(plain, self.transformed.hoppings.bands(kpoints))


def entangled_transforms(level: float, frozen_max: float) -> list[Transform]:
    """Return transforms whose top lies a few eV above the frozen window. The first suits most crystals."""
    base = max(level + 4, frozen_max)
    return [Transform(base + above, 2 * (base + above - level)) for above in (3, 2, 5)]


def isolated_transforms(highest: float, next_band: float) -> list[Transform]:
    """Return transforms that end where the next band begins: the gap is what limits the decay of H(R)."""
    return [Transform(max(next_band, highest + 0.5) + above, 16.0) for above in (0, 2)]
