"""The two-step method: first the smoothest subspace (Souza, Marzari & Vanderbilt 2001), then the gauge within it."""

from dataclasses import replace

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.gauge.constraints import Complement, Constraints, orthonormalize, polar
from aiida_scdm.gauge.lbfgs import minimize
from aiida_scdm.gauge.preconditioner import outward_scale
from aiida_scdm.gauge.spread import invariant_spread, measure_spread, rotate_overlaps
from aiida_scdm.gauge.variational import Localization, Progress, minimize_spread, numbered, renumbered
from aiida_scdm.kspace.neighbours import Neighbours

# A start is minimized further, so its subspace need only be roughly right.
_LOOSE_TOLERANCE = 1e-3  # Å² in a step
_LOOSE_STEPS = 50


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
    """Minimize Ω_I, then the rest of the spread, both by L-BFGS (Damle, Levitt & Lin 2019, Eqs. 3.9 and 3.10).

    The arguments are those of `minimize_spread`. As in Wannier90, the second step begins with the `projections`
    (by default `start`) on the subspace, and no symmetry is broken on purpose.
    """
    overlaps = overlaps.astype(complex, copy=False)
    progress = renumbered(progress)
    if max_subspace_steps is None:
        max_subspace_steps = max_steps
    if projections is None:
        projections = start
    first = smoothest_subspace(overlaps, start, neighbours, frozen, outer, tolerance, max_subspace_steps, progress)
    second = minimize_spread(
        rotate_overlaps(overlaps, first.gauge, neighbours),
        polar(dagger(first.gauge) @ projections),
        neighbours,
        mesh,
        tolerance=tolerance,
        max_steps=max_steps,
        progress=progress,
        leave_saddles=False,
    )
    return replace(
        second,
        gauge=first.gauge @ second.gauge,
        initial_spread=first.initial_spread,
        iterations=first.iterations + second.iterations,
        converged=(first.converged or not max_subspace_steps) and (second.converged or not max_steps),
    )


def loose_subspace(
    overlaps: ComplexArray,
    start: ComplexArray,
    neighbours: Neighbours,
    frozen: BoolArray,
    outer: BoolArray | None = None,
) -> ComplexArray:
    """Return a gauge whose subspace is smooth enough to start from."""
    return smoothest_subspace(overlaps, start, neighbours, frozen, outer, _LOOSE_TOLERANCE, _LOOSE_STEPS).gauge


def smoothest_subspace(
    overlaps: ComplexArray,
    start: ComplexArray,
    neighbours: Neighbours,
    frozen: BoolArray | None,
    outer: BoolArray | None,
    tolerance: float,
    max_steps: int,
    progress: Progress | None = None,
) -> Localization:
    """Return a gauge whose subspace has the least Ω_I. The arguments are those of `minimize_spread`."""
    constraints = Constraints.checked(start.shape, frozen, outer)
    gauge = constraints.project(start.astype(complex))
    initial = measure_spread(overlaps, gauge, neighbours)
    if start.shape[1] == start.shape[2]:
        return Localization(gauge, initial, initial.total, 0, True)
    problem = SubspaceProblem(overlaps, neighbours, constraints)
    gauge, steps, converged = minimize(problem, gauge, tolerance, max_steps, numbered(progress))
    gauge = constraints.project(gauge)
    return Localization(gauge, measure_spread(overlaps, gauge, neighbours), initial.total, steps, converged)


class SubspaceProblem:
    """Ω_I on the manifold of subspaces. Its minima are the fixed points of Souza, Marzari & Vanderbilt's Eq. 19."""

    def __init__(self, overlaps: ComplexArray, neighbours: Neighbours, constraints: Constraints) -> None:
        self._overlaps = overlaps
        self._neighbours = neighbours
        self._constraints = constraints

    def value(self, point: ComplexArray) -> float:
        """Return Ω_I of a gauge, in Å²."""
        self._gauge = point
        self._moved = self._overlaps @ point[self._neighbours.indices]
        self._rotated = dagger(point)[:, None] @ self._moved
        return invariant_spread(self._rotated, self._neighbours)

    def gradient(self) -> RealArray:
        """Return the gradient in the states outside the subspace, as a flat real array."""
        weights = -4 / len(self._gauge) * self._neighbours.weights
        gradient = np.einsum('b,kbmn->kmn', weights, self._moved @ dagger(self._rotated))
        self._complement = Complement(self._gauge, self._constraints)
        return self._complement.project(gradient * self._constraints.free).ravel().view(float)

    def precondition(self, vector: RealArray) -> RealArray:
        """Apply an approximate inverse Hessian."""
        return vector * outward_scale(self._neighbours)

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        """Return the gauge after a step. What would break the constraints is taken out of `step`, in place."""
        outward = step.view(complex).reshape(point.shape)
        outward[:] = self._complement.project(outward)
        return orthonormalize(point + outward)
