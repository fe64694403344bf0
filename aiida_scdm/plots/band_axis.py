"""The axes of a band plot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.kspace.mesh import reciprocal_cell

_DEEPEST = -25.0  # eV below the level; deeper bands are flat
_PATH_STEP = 0.15  # 1/Å; k-points further apart than this are not joined by lines


@dataclass(frozen=True)
class BandAxis:
    positions: RealArray  # of each k-point
    jumps: list[int]  # the points that start a new branch
    ticks: list[float]
    names: list[str]
    joined: bool  # the points lie along lines

    @classmethod
    def along(cls, kpoints: RealArray, cell: RealArray, labels: Sequence[tuple[int, str]]) -> 'BandAxis':
        """Place labelled k-points by their distance, and others by their number."""
        steps = np.linalg.norm(np.diff(kpoints, axis=0) @ reciprocal_cell(np.array(cell)), axis=1)
        if not labels:
            joined = len(steps) > 1 and bool(np.median(steps) < _PATH_STEP)
            jumps = (np.flatnonzero(steps > 5 * np.median(steps)) + 1).tolist() if joined else []
            return cls(np.arange(1.0, len(kpoints) + 1), jumps, [], [], joined)
        named = {index: 'Γ' if name == 'GAMMA' else name for index, name in labels}
        jumps = [index for index in named if index - 1 in named]
        steps[[index - 1 for index in jumps]] = 0
        positions = np.concatenate([[0], np.cumsum(steps)])
        for index in reversed(jumps):
            named[index - 1] += '|' + named.pop(index)
        return cls(positions, jumps, positions[list(named)].tolist(), list(named.values()), len(kpoints) > 1)


def energy_range(bands: RealArray, trusted_up_to: float) -> tuple[float, float]:
    """Return the energies to show, relative to the level: the valence bands, and some beyond those that hold."""
    shown = bands[bands > _DEEPEST]
    bottom = float(shown.min(initial=-1)) - 1
    return bottom, float(np.clip(min(trusted_up_to + 4, bands.max() + 1), 3, 12))
