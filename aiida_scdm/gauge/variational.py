"""The variational minimizer: subspace and gauge together (Damle, Levitt & Lin 2019, Section 3)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.gauge.constraints import Complement, Constraints, orthonormalize, polar
from aiida_scdm.gauge.lbfgs import minimize
from aiida_scdm.gauge.preconditioner import MixingPreconditioner, outward_scale
from aiida_scdm.gauge.spread import Spread, SpreadFunctional, measure_spread
from aiida_scdm.kspace.neighbours import Neighbours

Progress = Callable[[int, float], None]  # called with the step and the spread

_SINGLE_PRECISION_NOISE = 1e-8  # Å², for each function and each Å² of the weights
_ROTATION, _NOISE = 0.1, 3e-4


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
    leave_saddles: bool = True,
) -> Localization:
    """Minimize the spread until it falls by less than `tolerance` (Å²) in each of three steps in a row.

    The k-points are in the order of `mesh_kpoints`. `start` has orthonormal columns, and the masks `frozen` and
    `outer` have the shape (num_kpoints, num_bands). Descent keeps the symmetry of the start, and so it can stop at a
    saddle point; `leave_saddles` breaks that symmetry, in the same way at every call.
    """
    constraints = Constraints.checked(start.shape, frozen, outer)
    if not max_steps:
        gauge = constraints.project(start.astype(complex))
        spread = measure_spread(overlaps.astype(complex, copy=False), gauge, neighbours)
        return Localization(gauge, spread, spread.total, 0, False)
    num_wann, random, counter = start.shape[2], np.random.default_rng(0), itertools.count(1)
    report = (lambda value: progress(next(counter), value)) if progress else None
    noise = _SINGLE_PRECISION_NOISE * num_wann * np.abs(neighbours.weights).sum()

    problem = SpreadProblem(overlaps.astype(np.complex64, copy=False), neighbours, mesh, constraints, num_wann)
    gauge = constraints.project(start.astype(np.complex64))
    initial_spread = problem.value(gauge)
    if leave_saddles:  # A real rotation, the same at every k, keeps the functions localized and real.
        generator = random.normal(scale=_ROTATION / np.sqrt(num_wann), size=(num_wann, num_wann))
        gauge = gauge @ polar(np.eye(num_wann) + generator - generator.T).astype(gauge.dtype)
    gauge, steps, converged = minimize(problem, gauge, max(tolerance, noise), max_steps, report)

    if tolerance < noise:
        problem = SpreadProblem(overlaps.astype(complex, copy=False), neighbours, mesh, constraints, num_wann)
        if leave_saddles and steps < max_steps:  # Noise breaks whatever symmetry is left.
            gauge = gauge + random.normal(scale=_NOISE, size=(*gauge.shape, 2)) @ [1, 1j]
        gauge = constraints.project(gauge.astype(complex))
        gauge, more, converged = minimize(problem, gauge, tolerance, max_steps - steps, report)
        steps += more
    gauge = constraints.project(gauge.astype(complex))
    problem.value(gauge)
    return Localization(gauge, problem.functional.spread(), initial_spread, steps, converged)


class SpreadProblem:
    """A step is dU = U A + Z. The anti-Hermitian A mixes the functions, and Z brings in states from outside them."""

    def __init__(
        self, overlaps: ComplexArray, neighbours: Neighbours, mesh: Mesh, constraints: Constraints, num_wann: int
    ) -> None:
        self.functional = SpreadFunctional(overlaps, neighbours, num_wann)
        self._precondition_mixing = MixingPreconditioner(neighbours, mesh)
        self._outward_scale = outward_scale(neighbours)
        self._constraints = constraints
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
            self._complement = Complement(self._gauge, self._constraints)
            parts.append(self._complement.project(gradient * self._constraints.free))
        return np.concatenate([part.ravel() for part in parts]).view(gradient.real.dtype)

    def precondition(self, vector: RealArray) -> RealArray:
        result = vector * self._outward_scale
        self._split(result)[0][:] = self._precondition_mixing(self._split(vector)[0], self._centres, self._spreads)
        return result

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        mixing, outward = self._split(step)
        if self._entangled:
            outward[:] = self._complement.project(outward)
            point = point + outward
        return orthonormalize(point + point @ mixing)

    def _split(self, vector: RealArray) -> tuple[ComplexArray, ComplexArray]:
        num_kpoints, _, num_wann = self._gauge.shape
        mixing, outward = np.split(vector.view(self._gauge.dtype), [num_kpoints * num_wann**2])
        return mixing.reshape(num_kpoints, -1, num_wann), outward.reshape(num_kpoints, -1, num_wann)
