"""The axes of a band plot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.kspace.mesh import reciprocal_cell

# In eV from the level. Deeper bands are flat, and the top of a plot stays within these limits.
_DEEPEST = -25.0
_TOP_LIMITS = (3, 12)
_BEYOND_TRUST = 4.0  # eV shown above the energies that hold
_MARGIN = 1.0  # eV around the bands
_PATH_STEP = 0.15  # 1/Å; k-points further apart than this are not joined by lines
_JUMP = 5  # usual steps, beyond which a step starts a new branch
_GREEK = {'GAMMA': 'Γ', 'SIGMA': 'Σ', 'DELTA': 'Δ', 'LAMBDA': 'Λ'}
_SUBSCRIPTS = str.maketrans('0123456789', '₀₁₂₃₄₅₆₇₈₉')


@dataclass(frozen=True)
class BandAxis:
    """The horizontal axis."""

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
            numbers = np.arange(1.0, len(kpoints) + 1)
            if len(steps) < 2 or np.median(steps) >= _PATH_STEP:
                return cls(numbers, [], [], [], joined=False)
            long_steps = np.flatnonzero(steps > _JUMP * np.median(steps))
            return cls(numbers, (long_steps + 1).tolist(), [], [], joined=True)

        named = {index: _printed_name(name) for index, name in labels}
        jumps = [index for index in named if index - 1 in named]
        steps[[index - 1 for index in jumps]] = 0
        positions = np.concatenate([[0], np.cumsum(steps)])
        for index in reversed(jumps):
            named[index - 1] += '|' + named.pop(index)
        return cls(positions, jumps, positions[list(named)].tolist(), list(named.values()), len(kpoints) > 1)


def energy_range(bands: RealArray, trusted_up_to: float) -> tuple[float, float]:
    """Return the energies to show, relative to the level: the valence bands, and some beyond those that hold."""
    bottom = bands[bands > _DEEPEST].min(initial=-_MARGIN) - _MARGIN
    top = min(trusted_up_to + _BEYOND_TRUST, bands.max() + _MARGIN)
    return float(bottom), float(np.clip(top, *_TOP_LIMITS))


def fitted_range(bands: RealArray, frozen_max: float) -> tuple[float, float]:
    """Return the energies to show of a model's own bands: from their bottom to a little beyond the frozen window."""
    top = min(bands.max(), frozen_max + _BEYOND_TRUST)
    bottom = bands[bands > min(_DEEPEST, top - _MARGIN)].min(initial=top)
    return float(bottom - _MARGIN), float(top + _MARGIN)


def _printed_name(label: str) -> str:
    """Turn a label such as `SIGMA_0` into Σ₀."""
    letter, _, index = label.partition('_')
    return _GREEK.get(letter, letter) + index.translate(_SUBSCRIPTS)
