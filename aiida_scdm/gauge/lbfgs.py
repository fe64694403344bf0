"""Preconditioned L-BFGS on a manifold (Nocedal & Wright, Numerical Optimization, Algorithm 7.4)."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray

_MEMORY = 6  # steps that shape the Hessian; the preconditioner does most of the work
_MAX_BACKTRACKS = 8  # each at least halves the step
_CONVERGENCE_WINDOW = 3  # one small gain may be chance
_SUFFICIENT_DECREASE = 1e-4  # of the gain that the slope promises (Armijo's condition)
_SHRINK_LIMITS = (0.1, 0.5)  # of a step that went too far

History = deque[tuple[RealArray, RealArray, float]]  # steps, the changes of the gradient, and their products


class Problem(Protocol):
    """Tangent vectors are flat real arrays, in a frame that moves with the point, so they need no transport."""

    def value(self, point: ComplexArray) -> float:
        """Return the value to minimize."""

    def gradient(self) -> RealArray:
        """Return the gradient at the point of the last `value`."""

    def precondition(self, vector: RealArray) -> RealArray:
        """Apply an approximate inverse Hessian."""

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray:
        """Return the point after a step."""


def minimize(
    problem: Problem,
    start: ComplexArray,
    tolerance: float,
    max_steps: int,
    report: Callable[[float], None] | None = None,
) -> tuple[ComplexArray, int, bool]:
    """Return the last point, the number of steps, and whether each of the last three gained less than `tolerance`."""
    point = start
    previous = np.inf
    steps = 0
    small_steps = 0
    for steps, (point, value) in enumerate(_descend(problem, start)):
        small_steps = small_steps + 1 if previous - value < tolerance else 0
        previous = value
        if report and steps:
            report(value)
        converged = small_steps == _CONVERGENCE_WINDOW
        if converged or steps >= max_steps:
            return point, steps, converged
    return point, steps, True


def _descend(problem: Problem, point: ComplexArray) -> Iterator[tuple[ComplexArray, float]]:
    """Yield the start and its value, then ever lower points, until no step goes down."""
    value = problem.value(point)
    yield point, value
    gradient = problem.gradient()
    history: History = deque(maxlen=_MEMORY)
    while True:
        step = _direction(problem, gradient, history)
        for _ in range(_MAX_BACKTRACKS):
            slope = float(gradient @ step)
            trial = problem.move(point, step)
            change = problem.value(trial) - value
            if change < min(_SUFFICIENT_DECREASE * slope, 0):
                break
            step *= _shrink_factor(slope, change)
        else:
            if not history:
                return
            history.clear()
            continue
        point = trial
        value += change
        yield point, value
        previous = gradient
        gradient = problem.gradient()
        difference = gradient - previous
        curvature = float(step @ difference)
        if curvature > 0:
            history.append((step, difference, curvature))


def _shrink_factor(slope: float, change: float) -> float:
    """Return the minimum of the parabola through what is known, as a share of the step."""
    least, most = _SHRINK_LIMITS
    if change > slope:
        return min(max(-slope / (2 * (change - slope)), least), most)
    return most


def _direction(problem: Problem, gradient: RealArray, history: History) -> RealArray:
    direction = -gradient
    factors = []
    for step, difference, curvature in reversed(history):
        factors.append(float(step @ direction) / curvature)
        direction -= factors[-1] * difference
    direction = problem.precondition(direction)
    for step, difference, curvature in history:
        direction += (factors.pop() - float(difference @ direction) / curvature) * step
    return direction
