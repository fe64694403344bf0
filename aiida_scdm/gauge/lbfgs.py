"""Preconditioned L-BFGS on a manifold (Nocedal & Wright, Numerical Optimization, Algorithm 7.4)."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray

_MEMORY = 6
_MAX_BACKTRACKS = 8
_CONVERGENCE_WINDOW = 3


class Problem(Protocol):
    """Tangent vectors are flat real arrays, in a frame that moves with the point, so they need no transport."""

    def value(self, point: ComplexArray) -> float: ...

    def gradient(self) -> RealArray:
        """Return the gradient at the point of the last `value`."""

    def precondition(self, vector: RealArray) -> RealArray: ...

    def move(self, point: ComplexArray, step: RealArray) -> ComplexArray: ...


def minimize(
    problem: Problem,
    start: ComplexArray,
    tolerance: float,
    max_steps: int,
    report: Callable[[float], None] | None = None,
) -> tuple[ComplexArray, int, bool]:
    """Return the last point, the number of steps, and whether each of the last three gained less than `tolerance`."""
    point, last, steps, small = start, np.inf, 0, 0
    for steps, (point, value) in enumerate(_descend(problem, start)):
        small, last = small + 1 if last - value < tolerance else 0, value
        if report and steps:
            report(value)
        if small == _CONVERGENCE_WINDOW or steps >= max_steps:
            return point, steps, small == _CONVERGENCE_WINDOW
    return point, steps, True


def _descend(problem: Problem, point: ComplexArray) -> Iterator[tuple[ComplexArray, float]]:
    """Yield the start and its value, then ever lower points, until no step goes down."""
    value = problem.value(point)
    yield point, value
    gradient = problem.gradient()
    history: deque[tuple[RealArray, RealArray, float]] = deque(maxlen=_MEMORY)
    while True:
        step = _direction(problem, gradient, history)
        for _ in range(_MAX_BACKTRACKS):
            slope = float(gradient @ step)
            trial = problem.move(point, step)
            change = problem.value(trial) - value
            if change < min(1e-4 * slope, 0):
                break
            # The minimum of the parabola through what is known.
            step *= min(max(-slope / (2 * (change - slope)), 0.1), 0.5) if change > slope else 0.5
        else:
            if not history:
                return
            history.clear()
            continue
        point, value = trial, value + change
        yield point, value
        previous, gradient = gradient, problem.gradient()
        difference = gradient - previous
        if (curvature := float(step @ difference)) > 0:
            history.append((step, difference, curvature))


def _direction(problem: Problem, gradient: RealArray, history: deque[tuple[RealArray, RealArray, float]]) -> RealArray:
    direction, factors = -gradient, []
    for step, difference, curvature in reversed(history):
        factors.append(float(step @ direction) / curvature)
        direction -= factors[-1] * difference
    direction = problem.precondition(direction)
    for step, difference, curvature in history:
        direction += (factors.pop() - float(difference @ direction) / curvature) * step
    return direction
