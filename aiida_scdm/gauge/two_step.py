"""The two-step method: first the smoothest subspace (Souza, Marzari & Vanderbilt 2001), then the gauge within it."""

import itertools
from dataclasses import replace

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.gauge.constraints import Complement, Constraints, orthonormalize, polar
from aiida_scdm.gauge.lbfgs import minimize
from aiida_scdm.gauge.preconditioner import outward_scale
from aiida_scdm.gauge.spread import invariant_spread, measure_spread, rotate_overlaps
from aiida_scdm.gauge.variational import Localization, Progress, minimize_spread
from aiida_scdm.kspace.neighbours import Neighbours


def minimize_in_two_steps(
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
    max_subspace_steps: int | None = None,
    projections: ComplexArray | None = None,
) -> Localization:
    """Minimize Ω_I, then the rest of the spread (Damle, Levitt & Lin 2019, Eqs. 3.9 and 3.10).

    The arguments are those of `minimize_spread`. As in Wannier90, the second step begins with the `projections`
    (by default `start`) on the subspace, and no symmetry is broken on purpose.
    """
    overlaps, counter = overlaps.astype(complex, copy=False), itertools.count(1)
    report = (lambda _, value: progress(next(counter), value)) if progress else None
    limit = max_steps if max_subspace_steps is None else max_subspace_steps
    first = _smoothest_subspace(overlaps, start, neighbours, frozen, outer, tolerance, limit, report)
    rotated = rotate_overlaps(overlaps, first.gauge, neighbours)
    rotation = polar(dagger(first.gauge) @ (start if projections is None else projections))
    second = minimize_spread(
        rotated,
        rotation,
        neighbours,
        mesh,
        tolerance=tolerance,
        max_steps=max_steps,
        progress=report,
        leave_saddles=False,
    )
    return replace(
        second,
        gauge=first.gauge @ second.gauge,
        initial_spread=first.initial_spread,
        iterations=first.iterations + second.iterations,
        converged=(first.converged or not limit) and (second.converged or not max_steps),
    )


def loose_subspace(
    overlaps: ComplexArray,
    start: ComplexArray,
    neighbours: Neighbours,
    frozen: BoolArray,
    outer: BoolArray | None = None,
) -> ComplexArray:
    """Return a gauge whose subspace is smooth enough to start from."""
    return _smoothest_subspace(overlaps, start, neighbours, frozen, outer, 1e-3, 50).gauge


def _smoothest_subspace(
    overlaps: ComplexArray,
    start: ComplexArray,
    neighbours: Neighbours,
    frozen: BoolArray | None,
    outer: BoolArray | None,
    tolerance: float,
    max_steps: int,
    progress: Progress | None = None,
) -> Localization:
    """Return a gauge whose subspace has the least Ω_I."""
    constraints, counter = Constraints.checked(start.shape, frozen, outer), itertools.count(1)
    report = (lambda value: progress(next(counter), value)) if progress else None
    gauge, steps, converged = constraints.project(start.astype(complex)), 0, True
    initial_spread = measure_spread(overlaps, gauge, neighbours).total
    if start.shape[1] > start.shape[2]:
        problem = SubspaceProblem(overlaps, neighbours, constraints)
        gauge, steps, converged = minimize(problem, gauge, tolerance, max_steps, report)
        gauge = constraints.project(gauge)
    return Localization(gauge, measure_spread(overlaps, gauge, neighbours), initial_spread, steps, converged)


class SubspaceProblem:
    """Ω_I on the manifold of subspaces. Its minima are the fixed points of Souza, Marzari & Vanderbilt's Eq. 19."""

    def __init__(self, overlaps: ComplexArray, neighbours: Neighbours, constraints: Constraints) -> None:
        self._overlaps, self._neighbours, self._constraints = overlaps, neighbours, constraints

    def value(self, point: ComplexArray) -> float:
        self._gauge = point
        self._moved = self._overlaps @ point[self._neighbours.indices]
        self._rotated = dagger(point)[:, None] @ self._moved
        return invariant_spread(self._rotated, self._neighbours)

    def gradient(self) -> RealArray:
        weights = -4 / len(self._gauge) * self._neighbours.weights
        gradient = np.einsum('b,kbmn->kmn', weights, self._moved @ dagger(self._rotated))
        self._complement = Complement(self._gauge, self._constraints)
        return self._complement.project(gradient * self._constraints.free).ravel().view(float)

    def precondition(self, vector: RealArray) -> RealArray:
        return vector * outward_scale(self._neighbours)

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        outward = step.view(complex).reshape(point.shape)
        outward[:] = self._complement.project(outward)
        return orthonormalize(point + outward)
