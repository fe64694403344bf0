"""The variational minimizer: subspace and gauge together (Damle, Levitt & Lin 2019, Section 3)."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.bloch.neighbours import Neighbours
from aiida_scdm.gauge.constraints import Constraints, orthonormalize
from aiida_scdm.gauge.lbfgs import descend
from aiida_scdm.gauge.preconditioner import Preconditioner
from aiida_scdm.gauge.spread import Spread, SpreadFunctional

Progress = Callable[[int, float], None]  # called with the step and the spread

_CONVERGENCE_WINDOW = 3
_SINGLE_PRECISION_NOISE = 3e-7  # of the spread


@dataclass(frozen=True)
class Localization:
    gauge: ComplexArray
    spread: Spread
    initial_spread: float  # of the start, once it meets the constraints
    iterations: int
    converged: bool


def minimize_spread(
    overlaps: ComplexArray,
    start: ComplexArray,
    neighbours: Neighbours,
    mesh: Mesh,
    *,
    frozen: BoolArray | None = None,
    outer: BoolArray | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 2000,
    progress: Progress | None = None,
) -> Localization:
    """Minimize the spread until it falls by less than `tolerance` (Å²) in each of three steps in a row.

    The k-points are in the order of `mesh_kpoints`. `start` has orthonormal columns, and the masks `frozen` and
    `outer` have the shape (num_kpoints, num_bands).
    """
    constraints = Constraints.checked(start.shape, frozen, outer)
    gauge, values, steps, converged = start, [], 0, False
    for dtype in (np.complex64, np.complex128):
        problem = _Problem(overlaps.astype(dtype, copy=False), neighbours, mesh, constraints, start.shape[2])
        recent: deque[float] = deque(maxlen=_CONVERGENCE_WINDOW + 1)
        for gauge, value in descend(problem, constraints.project(gauge.astype(dtype))):  # noqa: B007, B020
            steps += bool(recent)
            recent.append(value)
            values.append(value)
            if progress:
                progress(steps, value)
            reachable = max(tolerance, _SINGLE_PRECISION_NOISE * value if dtype is np.complex64 else 0)
            converged = len(recent) == recent.maxlen and -np.diff(recent).min() < reachable
            if converged or steps >= max_steps:
                break
        else:
            converged = True
        if reachable == tolerance:
            break
    gauge = constraints.project(gauge.astype(complex))
    problem.value(gauge)
    return Localization(gauge, problem.functional.spread(), values[0], steps, bool(converged))


class _Problem:
    """A step is dU = U A + Z. The anti-Hermitian A mixes the functions, and Z brings in states from outside them."""

    def __init__(
        self, overlaps: ComplexArray, neighbours: Neighbours, mesh: Mesh, constraints: Constraints, num_wann: int
    ) -> None:
        self.functional = SpreadFunctional(overlaps, neighbours, num_wann)
        self._preconditioner = Preconditioner(neighbours, mesh)
        self._free = constraints.free.astype(overlaps.dtype)
        self._entangled = overlaps.shape[2] > num_wann

    def value(self, point: ComplexArray) -> float:
        self._gauge = point
        return self.functional(point)

    def gradient(self) -> RealArray:
        gradient = self.functional.gradient()
        mixing = dagger(self._gauge) @ gradient
        parts = [(mixing - dagger(mixing)) * 0.5]
        self._centres, self._spreads = self.functional.centres, self.functional.spreads
        if self._entangled:
            self._rest = self._gauge * self._free
            self._rest_dagger = dagger(self._rest)
            self._unfrozen = self._rest_dagger @ self._rest
            parts.append(self._outward(gradient * self._free))
        return np.concatenate([part.ravel() for part in parts]).view(gradient.real.dtype)

    def precondition(self, vector: RealArray) -> RealArray:
        result = vector * self._preconditioner.outward
        self._split(result)[0][:] = self._preconditioner.mixing(self._split(vector)[0], self._centres, self._spreads)
        return result

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        mixing, outward = self._split(step)
        if self._entangled:
            outward[:] = self._outward(outward)
            point = point + outward
        return orthonormalize(point + point @ mixing)

    def _outward(self, change: ComplexArray) -> ComplexArray:
        """Return the part of a change in the free rows that leaves the subspace and spares the frozen states."""
        return (change - self._rest @ (self._rest_dagger @ change)) @ self._unfrozen

    def _split(self, vector: RealArray) -> tuple[ComplexArray, ComplexArray]:
        num_kpoints, _, num_wann = self._gauge.shape
        parts = np.split(vector.view(self._gauge.dtype), [num_kpoints * num_wann**2])
        return parts[0].reshape(num_kpoints, -1, num_wann), parts[1].reshape(num_kpoints, -1, num_wann)
