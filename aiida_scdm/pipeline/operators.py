"""Position and spin in the Wannier functions. They follow from the states and the gauge, so no run stores them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.bloch.spin import spin_in_gauge
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.gauge.spread import rotate_overlaps
from aiida_scdm.model.curvature import Filling
from aiida_scdm.model.operator import Operator, WignerSeitz, rotate_to_gauge
from aiida_scdm.model.position import position_operator
from aiida_scdm.model.refinement import TIE_TOLERANCE
from aiida_scdm.model.symmetrize import ModelSymmetry
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.selection.model_symmetry import model_symmetry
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

    @cached_property
    def symmetry(self) -> ModelSymmetry | None:
        """The group of each spin channel, if the functions are named orbitals."""
        return model_symmetry(self.states, self.attempt)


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
    channels = range(basis.states.num_channels)
    return [Operators(position_of(basis, channel), _spin_of(basis), filling_of(basis, channel)) for channel in channels]


def sites_of_functions(basis: Basis, channel: int) -> RealArray:
    """Return the Cartesian points by which the functions' lattice vectors are chosen: (function, 3)."""
    if basis.symmetry is not None:
        return basis.symmetry.positions
    return basis.functions.centres[channel]


def position_of(basis: Basis, channel: int) -> Operator:
    """Return r(R) of one channel."""
    states = basis.states
    neighbours = states.neighbours
    overlaps = states.overlaps(channel, basis.attempt.num_bands)
    rotated = rotate_overlaps(overlaps, basis.gauge(channel).astype(overlaps.dtype), neighbours)
    centres = basis.functions.centres[channel]
    supercell = _supercell(basis, channel)
    return position_operator(rotated, neighbours, centres, states.cell, supercell, None, basis.attempt.is_isolated)


def filling_of(basis: Basis, channel: int) -> Filling:
    """Return which of the model's bands are occupied. They need not begin with the crystal's first."""
    filling = Filling.of(basis.states.computed_energies[channel], basis.states.level)
    if filling.num_filled is None or basis.attempt.starts_at_first_band:
        return filling
    at_gamma = rotate_to_gauge(basis.energies(channel)[:1], basis.functions.gauge[channel, :1])
    return replace(filling, num_filled=int((np.linalg.eigvalsh(at_gamma) < filling.fermi_energy).sum()))


def _spin_of(basis: Basis) -> Operator | None:
    if not basis.states.packed_spin.size:
        return None
    return _supercell(basis, 0).interpolate(spin_in_gauge(basis.states, basis.gauge(0)))


def _supercell(basis: Basis, channel: int) -> WignerSeitz:
    return WignerSeitz.around(sites_of_functions(basis, channel), basis.states.cell, basis.states.mesh, TIE_TOLERANCE)
