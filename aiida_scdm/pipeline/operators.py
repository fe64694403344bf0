"""Position and spin in the Wannier functions. They follow from the states and the gauge, so no run stores them."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.gauge.spread import rotate_overlaps
from aiida_scdm.model.curvature import Filling
from aiida_scdm.model.operator import Operator, WignerSeitz, rotate_to_gauge
from aiida_scdm.model.position import position_operator
from aiida_scdm.model.refinement import TIE_TOLERANCE
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.selection.models import exact_gauge


@dataclass(frozen=True)
class Basis:
    """The Wannier functions as sums of Bloch states, all in the user's frame."""

    states: BlochStates
    functions: GaugeRecord
    attempt: Attempt

    def energies(self, channel: int) -> RealArray:
        """Return the energies of the bands that the functions are made of: (mesh point, band)."""
        return self.states.energies[channel, :, : self.attempt.num_bands]

    def gauge(self, channel: int) -> ComplexArray:
        """Return the gauge of H(R): (mesh point, band, function)."""
        return exact_gauge(self.functions.gauge[channel], self.energies(channel), self.attempt)


@dataclass(frozen=True)
class Operators:
    """What one spin channel has beside H(R), in the same functions. Both operators have Cartesian components."""

    position: Operator  # Å
    spin: Operator | None  # the Pauli matrices σ, for spinors
    filling: Filling  # of the model's bands


def build_operators(basis: Basis) -> list[Operators]:
    """Return the operators of each channel, or none if the states hold no overlaps."""
    if not basis.states.distinct_overlaps.size:
        return []
    return [_of_channel(basis, channel) for channel in range(basis.states.num_channels)]


def _of_channel(basis: Basis, channel: int) -> Operators:
    states = basis.states
    centres = basis.functions.centres[channel]
    gauge = basis.gauge(channel)
    neighbours = states.neighbours
    supercell = WignerSeitz.around(centres, states.cell, states.mesh, TIE_TOLERANCE)
    overlaps = states.overlaps(channel, basis.attempt.num_bands)
    rotated = rotate_overlaps(overlaps, gauge.astype(overlaps.dtype), neighbours)
    position = position_operator(rotated, neighbours, centres, states.cell, supercell)
    return Operators(position, None, _filling(basis, channel, gauge))


def _filling(basis: Basis, channel: int, gauge: ComplexArray) -> Filling:
    """Count the model's own bands, which need not begin with the crystal's first."""
    filling = Filling.of(basis.states.computed_energies[channel], basis.states.level)
    if filling.num_filled is None:
        return filling
    energies = np.linalg.eigvalsh(rotate_to_gauge(basis.energies(channel)[:1], gauge[:1]))
    return replace(filling, num_filled=int((energies < filling.fermi_energy).sum()))
