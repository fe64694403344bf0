"""The variational minimizer: subspace and gauge together (Damle, Levitt & Lin 2019, Section 3)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.gauge.constraints import Complement, Constraints, orthonormalize
from aiida_scdm.gauge.lbfgs import minimize
from aiida_scdm.gauge.preconditioner import MixingPreconditioner, outward_scale
from aiida_scdm.gauge.saddles import PLATEAU, SymmetryBreaker, are_same_functions, coupled_pairs
from aiida_scdm.gauge.spread import Spread, SpreadFunctional, measure_spread
from aiida_scdm.kspace.neighbours import Neighbours

Progress = Callable[[int, float], None]  # called with the step and the spread

_SINGLE_PRECISION_NOISE = 1e-8  # Å², for each function and each Å² of the weights


@dataclass(frozen=True)
class Localization:
    """What a minimizer ends with. Spreads are in Å²."""

    gauge: ComplexArray  # (num_kpoints, num_bands, num_wann)
    spread: Spread
    initial_spread: float  # of the start, once it meets the constraints
    iterations: int
    converged: bool
    spread_past_saddle: float | None = None  # of other functions, if these were kept on a saddle point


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
    spinors: bool = False,
) -> Localization:
    """Minimize the spread until it falls by less than `tolerance` (Å²) in each of three steps in a row.

    The k-points are in the order of `mesh_kpoints`. `start` has orthonormal columns, and the masks `frozen` and
    `outer` have the shape (num_kpoints, num_bands).

    Descent keeps the symmetry of the start, so it can come to a saddle point. `leave_saddles` breaks that symmetry,
    in the same way at every call, and with `spinors` it leaves the spin axes alone. Without `leave_saddles`, the
    functions stay on the saddle point.
    """
    constraints = Constraints.checked(start.shape, frozen, outer)
    if not max_steps:
        gauge = constraints.project(start.astype(complex))
        spread = measure_spread(overlaps.astype(complex, copy=False), gauge, neighbours)
        return Localization(gauge, spread, spread.total, 0, False)
    num_wann = start.shape[2]
    report = numbered(progress)

    # Most of the way is gone in single precision, which is faster.
    problem = SpreadProblem(overlaps.astype(np.complex64, copy=False), neighbours, mesh, constraints, num_wann)
    gauge = constraints.project(start.astype(np.complex64))
    initial_spread = problem.value(gauge)
    rough_tolerance = _SINGLE_PRECISION_NOISE * num_wann * np.abs(neighbours.weights).sum()
    breaker = SymmetryBreaker()
    if leave_saddles and spinors:
        breaker = SymmetryBreaker(coupled_pairs(overlaps, gauge, neighbours))
    if leave_saddles:
        gauge = breaker.rotate(gauge)
    else:
        rough_tolerance = max(rough_tolerance, PLATEAU * num_wann)
    gauge, steps, converged = minimize(problem, gauge, max(tolerance, rough_tolerance), max_steps, report)

    spread_past_saddle = None
    if tolerance < rough_tolerance:
        problem = SpreadProblem(overlaps.astype(complex, copy=False), neighbours, mesh, constraints, num_wann)
        if leave_saddles and steps < max_steps:
            gauge = breaker.shake(gauge)
        gauge = constraints.project(gauge.astype(complex))
        polished, more_steps, polish_converged = minimize(problem, gauge, tolerance, max_steps - steps, report)
        steps += more_steps
        if leave_saddles or are_same_functions(gauge, polished):
            gauge = polished
            converged = polish_converged
        else:
            spread_past_saddle = problem.value(polished)
    gauge = constraints.project(gauge.astype(complex))
    problem.value(gauge)
    return Localization(gauge, problem.functional.spread(), initial_spread, steps, converged, spread_past_saddle)


def numbered(progress: Progress | None) -> Callable[[float], None]:
    """Return a function of the spread that calls `progress`, if there is one, with the steps counted from 1."""
    counter = itertools.count(1)

    def report(spread: float) -> None:
        if progress:
            progress(next(counter), spread)

    return report


def renumbered(progress: Progress | None) -> Progress:
    """Return a `Progress` that goes on counting from one minimization to the next."""
    report = numbered(progress)
    return lambda _, spread: report(spread)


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
        """Return the spread of a gauge, in Å²."""
        self._gauge = point
        return self.functional(point)

    def gradient(self) -> RealArray:
        """Return the gradient in A and then in Z, as one flat real array."""
        gradient = self.functional.gradient()
        mixing = dagger(self._gauge) @ gradient
        parts = [(mixing - dagger(mixing)) * 0.5]
        self._centres = self.functional.centres
        self._spreads = self.functional.spreads
        if self._entangled:
            self._complement = Complement(self._gauge, self._constraints)
            parts.append(self._complement.project(gradient * self._constraints.free))
        return np.concatenate([part.ravel() for part in parts]).view(gradient.real.dtype)

    def precondition(self, vector: RealArray) -> RealArray:
        """Apply an approximate inverse Hessian."""
        mixing, _ = self._split(vector)
        result = vector * self._outward_scale
        result_mixing, _ = self._split(result)
        result_mixing[:] = self._precondition_mixing(mixing, self._centres, self._spreads)
        return result

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        """Return the gauge after a step. What would break the constraints is taken out of `step`, in place."""
        mixing, outward = self._split(step)
        if self._entangled:
            outward[:] = self._complement.project(outward)
            point = point + outward
        return orthonormalize(point + point @ mixing)

    def _split(self, vector: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """Return views of A and Z."""
        num_kpoints, _, num_wann = self._gauge.shape
        mixing, outward = np.split(vector.view(self._gauge.dtype), [num_kpoints * num_wann**2])
        return mixing.reshape(num_kpoints, -1, num_wann), outward.reshape(num_kpoints, -1, num_wann)
