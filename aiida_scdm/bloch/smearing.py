"""pw.x's smeared occupations, and the Fermi energy that they give on another mesh. Energies are in eV."""

import math
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray

_SEARCH_MARGIN = 40  # widths beyond the bands, where every kind of smearing has died out


@dataclass(frozen=True)
class Smearing:
    """The kind is named as in pw.x's XML file: `gaussian`, `mp`, `mv` (cold) or `fd`."""

    kind: str
    width: float

    def occupations(self, energies: RealArray, fermi_energy: float) -> RealArray:
        """Return how far each state is filled, which for `mp` and `mv` can leave the range from 0 to 1."""
        from scipy.special import erfc, expit

        depth = (fermi_energy - energies) / self.width
        if self.kind == 'fd':
            return expit(depth)
        if self.kind == 'mv':  # Marzari, Vanderbilt, De Vita and Payne
            shifted = depth - 1 / math.sqrt(2)
            return erfc(-shifted) / 2 + np.exp(-(shifted**2)) / math.sqrt(2 * math.pi)
        if self.kind == 'mp':  # Methfessel and Paxton, in first order
            return erfc(-depth) / 2 + depth * np.exp(-(depth**2)) / (2 * math.sqrt(math.pi))
        return erfc(-depth) / 2

    def count_states(self, energies: RealArray, weights: RealArray, fermi_energy: float) -> float:
        """Return the filled states in a cell. `energies` ends with the axes (k-point, band); `weights` add up to 1."""
        return float((weights[:, None] * self.occupations(energies, fermi_energy)).sum())

    def fermi_energy(self, energies: RealArray, weights: RealArray, num_filled: float) -> float:
        """Return the energy at which `count_states` gives `num_filled`."""
        from scipy.optimize import brentq

        def excess(fermi_energy: float) -> float:
            return self.count_states(energies, weights, fermi_energy) - num_filled

        margin = _SEARCH_MARGIN * self.width
        return float(brentq(excess, energies.min() - margin, energies.max() + margin))
