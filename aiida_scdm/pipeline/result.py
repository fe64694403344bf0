"""What a `Model` holds. The library, a result folder and the outputs of a workchain each give one of these."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from aiida_scdm.arrays import RealArray
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.gauge.real_space import Sites
from aiida_scdm.model.wannier import WannierModel


@dataclass(frozen=True)
class StoredBands:
    """The bands that a run computed and judged."""

    kpoints: RealArray  # (k-point, 3), fractional
    labels: list[tuple[int, str]]  # the index and the name of each special point
    energies: dict[str, RealArray]  # by kind, in eV, with the axes (channel, k-point, band)


@dataclass(frozen=True)
class Projectability:
    """The energy of each computed state, and its weight in the atomic orbitals: (channel, k-point, band)."""

    energies: RealArray
    projectabilities: RealArray

    @classmethod
    def of(cls, states: BlochStates) -> 'Projectability':
        """Return it at those k-points of the states that the mesh uses."""
        used = states.weights > 0
        return cls(states.computed_energies[:, used], states.projectabilities[:, used])


@dataclass(frozen=True)
class Result:
    """All of it is in the user's frame. A part that the source cannot give is empty."""

    sites: Sites
    summary: dict[str, Any]
    bands: StoredBands | None = None
    # By kind, one for each channel: `wannier` has the functions' own H(R), and `tight_binding` the refined one.
    models: dict[str, list[WannierModel]] = field(default_factory=dict)
    projectability: Projectability | None = None
    attachments: Mapping[str, bytes] = field(default_factory=dict)  # further files of the result folder, by name
