"""The spread of OPF as a function of W, without the linearization (Mustafa et al. 2015, Eq. 26)."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray, dagger
from aiida_scdm.gauge.constraints import polar
from aiida_scdm.gauge.spread import SpreadFunctional
from aiida_scdm.kspace.neighbours import Neighbours

_LEAST_SINGULAR_SUM = 1e-12  # which the gradient divides by
_FIRST_STEP = 0.25  # over the mean spread, which sets the scale of the Hessian


class MixingProblem:
    """Ω of u = AW (W†A†AW)^(-1/2), for a W with orthonormal columns."""

    def __init__(self, overlaps: ComplexArray, projections: ComplexArray, neighbours: Neighbours) -> None:
        self._functional = SpreadFunctional(overlaps, neighbours, overlaps.shape[2])
        self._projections = projections

    def value(self, point: ComplexArray) -> float:
        """Return the spread in Å² for W, which has the shape (num_orbitals, num_wann)."""
        self._mixing = point
        self._left, self._singular, self._right = np.linalg.svd(self._projections @ point)
        return self._functional(self._left @ self._right)

    def gradient(self) -> RealArray:
        """Return the gradient along the matrices with orthonormal columns, as a flat real array."""
        # With AW = L S R, a change dX turns u by L [(B − B†)_ij / (s_i + s_j)] R, where B = L† dX R†.
        rotated = dagger(self._left) @ self._functional.gradient() @ dagger(self._right)
        sums = np.maximum(self._singular[:, :, None] + self._singular[:, None], _LEAST_SINGULAR_SUM)
        pulled_back = self._left @ ((rotated - dagger(rotated)) / sums) @ self._right
        gradient = np.tensordot(self._projections.conj(), pulled_back, axes=((0, 1), (0, 1)))
        radial = dagger(self._mixing) @ gradient
        return (gradient - self._mixing @ (radial + dagger(radial)) / 2).ravel().view(float)

    def precondition(self, vector: RealArray) -> RealArray:
        """Apply an approximate inverse Hessian."""
        return vector * (_FIRST_STEP / self._functional.spreads.mean())

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        """Return W after a step."""
        return polar(point + step.view(complex).reshape(point.shape))
