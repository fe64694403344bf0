"""Wilson loops of the filled bands, and the indices that their phases give.

A loop's phases, as fractions of a turn, are the centres of hybrid Wannier functions. The Chern number is how often
their sum winds across the zone. Z₂ is how often they pass the middle of their largest gap across half of it (Soluyanov
& Vanderbilt, Phys. Rev. B 83, 235401 (2011)). H(k) is periodic here, so a loop closes on its own first states.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray, dagger
from aiida_scdm.model.operator import Operator

_FIRST_POINTS = 12  # along a loop, and across the zone
_LARGEST_TURN = 0.15  # Σ sin²θ over the angles between the filled states of neighbouring points
_LARGEST_MOVE = 0.3  # of the largest gap between the centres, from one loop to the next
_SMALLEST_STEP = 1e-5  # fractional
_MOST_POINTS = 2000  # in a loop, and loops in a plane
_KRAMERS_SPLITTING = 0.3  # of the largest gap; centres that time reversal pairs must be nearer than this


class NotConvergedError(Exception):
    """The loops cannot follow the states."""


@dataclass(frozen=True)
class Loop:
    """One closed line through the zone."""

    place: float  # its fractional coordinate across the plane
    centres: RealArray  # ascending, in [0, 1)
    states: ComplexArray  # at the points that all loops of a plane share: (point, function, filled band)

    @property
    def gaps(self) -> RealArray:
        """The distance from each centre to the next, around the circle."""
        return np.diff(self.centres, append=self.centres[0] + 1)

    @property
    def middle_of_gap(self) -> float:
        """The point that is furthest from all centres."""
        widest = self.gaps.argmax()
        return float((self.centres[widest] + self.gaps[widest] / 2) % 1)


@dataclass(frozen=True)
class Plane:
    """The k-points whose coordinate along the axis `normal` is `offset`."""

    hamiltonian: Operator
    num_filled: int
    normal: int
    offset: float
    narrows: RealArray  # the k-point of the smallest gap, where the states turn fastest
    num_lines: int = _FIRST_POINTS  # across the zone, before any is added

    def chern_number(self) -> int:
        """Return 1/2π times the flux of the Berry curvature along the normal, for a right-handed cell."""
        sums = [loop.centres.sum() for loop in self.loops(1.0)]
        steps = np.diff(sums)
        return round(float((steps - np.rint(steps)).sum()))

    def z2_index(self) -> int:
        """Return the index of a plane that time reversal takes into itself."""
        loops = self.loops(0.5)
        for end in (loops[0], loops[-1]):
            splitting = min(end.gaps[0::2].max(), end.gaps[1::2].max())
            if splitting > _KRAMERS_SPLITTING * end.gaps.max():
                raise NotConvergedError('the model breaks time reversal too much')
        crossings = 0
        for before, after in itertools.pairwise(loops):
            low, high = sorted([before.middle_of_gap, after.middle_of_gap])
            crossings += int(np.count_nonzero((after.centres > low) & (after.centres < high)))
        return crossings % 2

    @property
    def _across(self) -> int:
        return (self.normal + 1) % 3

    @property
    def _along(self) -> int:
        return (self.normal + 2) % 3

    def _first_points(self, axis: int, count: int) -> RealArray:
        """Return coordinates from 0 to 1 that hold the smallest gap and its image under time reversal."""
        even = np.linspace(0, 1, count + 1)
        return np.unique(np.round([*even, self.narrows[axis] % 1, -self.narrows[axis] % 1], 4))

    def loops(self, end: float) -> list[Loop]:
        """Return loops from 0 to `end`, each near enough to the next."""
        places = self._first_points(self._across, self.num_lines)
        waiting = [self._loop(place) for place in places[places <= end][::-1]]
        done = [waiting.pop()]
        while waiting:
            if _follows(done[-1], waiting[-1]):
                done.append(waiting.pop())
            elif waiting[-1].place - done[-1].place < _SMALLEST_STEP or len(done) > _MOST_POINTS:
                raise NotConvergedError('the Wilson loops have not converged')
            else:
                waiting.append(self._loop((done[-1].place + waiting[-1].place) / 2))
        return done

    def _loop(self, place: float) -> Loop:
        points = self._first_points(self._along, _FIRST_POINTS)
        shared = states = self._states(place, points)
        while True:
            coarse = np.flatnonzero(_turns(states[:-1], states[1:]) > _LARGEST_TURN)
            if not len(coarse):
                break
            if np.diff(points)[coarse].min() < _SMALLEST_STEP or len(points) > _MOST_POINTS:
                raise NotConvergedError('the Wilson loops have not converged')
            middles = (points[coarse] + points[coarse + 1]) / 2
            states = np.insert(states, coarse + 1, self._states(place, middles), axis=0)
            points = np.insert(points, coarse + 1, middles)

        states = np.concatenate([states[:-1], states[:1]])
        left, _, right = np.linalg.svd(dagger(states[:-1]) @ states[1:])
        product = np.eye(self.num_filled)
        for transport in left @ right:
            product = product @ transport
        centres = -np.angle(np.linalg.eigvals(product)) / (2 * np.pi)
        return Loop(place, np.sort(centres % 1), shared)

    def _states(self, place: float, points: RealArray) -> ComplexArray:
        kpoints = np.full((len(points), 3), self.offset)
        kpoints[:, self._across] = place
        kpoints[:, self._along] = points
        return np.linalg.eigh(self.hamiltonian.at(kpoints))[1][..., : self.num_filled]


def _turns(first: ComplexArray, second: ComplexArray) -> RealArray:
    """Return Σ sin²θ between the spaces of each two sets of orthonormal states."""
    return first.shape[-1] - (np.abs(dagger(first) @ second) ** 2).sum(axis=(1, 2))


def _follows(before: Loop, after: Loop) -> bool:
    """Say whether each centre of one loop can be told in the next."""
    if _turns(before.states, after.states).max() > _LARGEST_TURN:
        return False
    # Counted from the middle of the gap, the centres keep their order.
    start = before.middle_of_gap
    moves = np.sort((after.centres - start) % 1) - np.sort((before.centres - start) % 1)
    return bool(np.abs(moves).max() < _LARGEST_MOVE * before.gaps.max() and abs(moves.sum()) < _LARGEST_MOVE)
