"""The gauges that hold the frozen states and stay in the outer window (Damle, Levitt & Lin 2019, Eq. 3.2)."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, dagger
from aiida_scdm.errors import InputError

_MAX_ITERATIONS = 8  # of Newton-Schulz; what has not converged by then is diagonalized
_NEARLY_ORTHONORMAL = 0.8  # the norm of X†X − 1 up to which Newton-Schulz converges safely
_ROUNDING_ERRORS = 100  # for each function, in a norm that counts as exact


@dataclass(frozen=True)
class Constraints:
    """Masks with the shape (num_kpoints, num_bands, 1): the frozen states, and the others of the outer window."""

    frozen: BoolArray
    free: BoolArray

    @classmethod
    def checked(cls, shape: tuple[int, ...], frozen: BoolArray | None, outer: BoolArray | None) -> 'Constraints':
        """Return the constraints on a gauge of this shape, or say why no gauge can meet them."""
        num_wann = shape[2]
        if outer is None:
            outer = np.ones(shape[:2], dtype=bool)
        if frozen is None:
            frozen = np.zeros(shape[:2], dtype=bool)
        counts = frozen.sum(axis=1)
        if counts.max() > num_wann:
            raise InputError(
                f'The frozen window holds {counts.max()} states at k-point {counts.argmax() + 1}, more than the '
                f'{num_wann} functions. Narrow the frozen window or use more functions.'
            )
        counts = outer.sum(axis=1)
        if counts.min() < num_wann:
            raise InputError(
                f'The outer window holds {counts.min()} states at k-point {counts.argmin() + 1}, fewer than the '
                f'{num_wann} functions. Widen the outer window, or use more bands or fewer functions.'
            )
        if (frozen & ~outer).any():
            raise InputError('Some frozen states lie outside the outer window. Widen it, or narrow the frozen window.')
        return cls(frozen[:, :, None], (outer & ~frozen)[:, :, None])

    @property
    def outer(self) -> BoolArray:
        """The states of the outer window."""
        return self.frozen | self.free

    def project(self, gauge: ComplexArray) -> ComplexArray:
        """Return a nearby gauge that meets the constraints (Damle, Levitt & Lin 2019, Section 3.2).

        By their Proposition 3.1, the frozen rows are orthonormal and the other rows are orthogonal to them.
        """
        num_wann = gauge.shape[2]
        inner = _isometry(gauge * self.frozen)
        rest = gauge * self.free
        projected = _isometry(inner + rest - rest @ (dagger(inner) @ inner))
        # The iteration is slow where the gauge all but misses a frozen state, as symmetry can make it do.
        norms = (projected.real**2 + projected.imag**2).sum(axis=2, keepdims=True)
        deficit = num_wann - norms.sum(axis=(1, 2)) + ((1 - norms) * self.frozen).sum(axis=(1, 2))
        exact = np.abs(deficit) < _ROUNDING_ERRORS * num_wann * np.finfo(gauge.dtype).eps
        if not exact.all():
            slow = ~exact
            projected[slow] = Constraints(self.frozen[slow], self.free[slow])._project_by_eigenvectors(gauge[slow])
        return projected

    def _project_by_eigenvectors(self, gauge: ComplexArray) -> ComplexArray:
        """Take the frozen states, and then the free ones that the gauge holds best."""
        _, num_bands, num_wann = gauge.shape
        rest = gauge * self.free
        above_all = 1 + (np.abs(rest) ** 2).sum(axis=(1, 2)).max()
        ranking = np.where(self.frozen, above_all, self.free - 1.0)
        eigenvectors = np.linalg.eigh(rest @ dagger(rest) + ranking * np.eye(num_bands))[1]
        subspace = eigenvectors[:, :, -num_wann:] * self.outer
        return subspace @ polar(dagger(subspace) @ gauge)


class Complement:
    """The changes of a gauge that leave its subspace and keep the constraints."""

    def __init__(self, gauge: ComplexArray, constraints: Constraints) -> None:
        self._rest = gauge * constraints.free
        self._rest_dagger = dagger(self._rest)
        self._unfrozen = self._rest_dagger @ self._rest

    def project(self, change: ComplexArray) -> ComplexArray:
        """Return that part of a change, which must be zero but in the free rows."""
        return (change - self._rest @ (self._rest_dagger @ change)) @ self._unfrozen


def impose_windows(
    gauge: ComplexArray, frozen: BoolArray | None = None, outer: BoolArray | None = None
) -> ComplexArray:
    """Return a nearby gauge, in double precision, that holds the `frozen` states and only states in `outer`.

    The masks have the shape (num_kpoints, num_bands).
    """
    return Constraints.checked(gauge.shape, frozen, outer).project(gauge.astype(complex))


def polar(matrices: ComplexArray) -> ComplexArray:
    """Return the nearest matrices with orthonormal columns, completing those that lack rank."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def orthonormalize(matrices: ComplexArray) -> ComplexArray:
    """Return `polar(matrices)`, and quickly where the columns are nearly orthonormal."""
    error = dagger(matrices) @ matrices - np.eye(matrices.shape[2], dtype=matrices.dtype)
    flat = error.reshape(len(error), -1)
    sizes = np.sqrt(np.vecdot(flat, flat).real)
    result = _newton_schulz(matrices, error)
    far = sizes > _NEARLY_ORTHONORMAL
    if far.any():
        result[far] = polar(matrices[far])
    again = ~far & (sizes > np.cbrt(3 * np.finfo(sizes.dtype).eps))  # a step leaves an error of third order
    if again.any():
        result[again] = orthonormalize(result[again])
    return result


def _newton_schulz(matrices: ComplexArray, error: ComplexArray) -> ComplexArray:
    """Return X (1 + E)^(-1/2) to second order in E = X†X − 1."""
    return matrices + matrices @ (0.375 * (error @ error) - 0.5 * error)


def _isometry(matrices: ComplexArray) -> ComplexArray:
    """Drive singular values from (0, 1] towards one, in place. Those that are zero stay so."""
    active = np.arange(len(matrices))
    current = matrices
    for _ in range(_MAX_ITERATIONS):
        error = dagger(current) @ current - np.eye(matrices.shape[2], dtype=matrices.dtype)
        improved = _newton_schulz(current, error)
        change = (improved - current).reshape(len(current), -1)
        moving = np.vecdot(change, change).real ** 1.5 > np.finfo(matrices.dtype).eps / 10
        matrices[active] = improved
        if not moving.any():
            break
        active = active[moving]
        current = improved[moving]
    return matrices
