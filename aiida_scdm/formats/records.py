"""What the jobs hand to each other and what the database keeps: named arrays, one `.npy` file each.

Every array that depends on spin has a leading axis of channels: two for collinear spin, and else one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, IntArray, Mesh, RealArray
from aiida_scdm.bloch.neighbours import Neighbours, link_neighbours
from aiida_scdm.bloch.overlaps import OverlapPattern
from aiida_scdm.bloch.spectrum import Spectrum
from aiida_scdm.bloch.unfolding import fill_mirrored
from aiida_scdm.formats.version import FORMAT_VERSION, check_version
from aiida_scdm.gauge.window import Window, fit_projectability

_absent: Any = partial(np.empty, 0)


@dataclass(frozen=True)
class Record:
    def to_arrays(self) -> dict[str, Any]:
        values = {own.name: np.asarray(getattr(self, own.name)) for own in fields(self)}
        return {name: array for name, array in values.items() if array.size} | {
            'format_version': np.array(FORMAT_VERSION)
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        check_version(int(arrays['format_version']))
        values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        return cls(**{name: value for name, value in values.items() if name != 'format_version'})

    def write(self, folder: Path) -> None:
        unfinished = folder.with_name(folder.name + '.partial')
        unfinished.mkdir(exist_ok=True)
        for name, array in self.to_arrays().items():
            np.save(unfinished / name, array, allow_pickle=False)
        unfinished.rename(folder)

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls.from_arrays({path.stem: np.load(path, allow_pickle=False) for path in folder.glob('*.npy')})


@dataclass(frozen=True)
class BlochRecord(Record):
    """All that later steps need of the wavefunctions. Bands count from the first that is not excluded.

    Of the fields with a default, the standard route has only the projectabilities, and HT alone only its own.
    """

    cell: RealArray
    positions: RealArray  # Cartesian
    symbols: Any
    divisions: IntArray  # of the mesh
    sources: IntArray  # for each mesh point, its computed k-point
    computed_energies: RealArray  # (channel, computed k-point, band)
    level: float
    num_excluded: int
    num_valence: int  # 0 where there is no isolated set
    num_spinor: int
    num_orbitals: int  # less the excluded bands

    projectabilities: RealArray = field(default_factory=_absent)  # like `computed_energies`
    mirrored: BoolArray = field(default_factory=_absent)  # the mesh points left out of `projections` and `columns`
    projections: ComplexArray = field(default_factory=_absent)  # <φ|ψ>: (channel, k-point, band, spinor, orbital)
    orbital_atoms: IntArray = field(default_factory=_absent)
    orbital_labels: Any = field(default_factory=_absent)
    columns: ComplexArray = field(default_factory=_absent)  # ψ(r): (channel, k-point, band, spinor, point)
    neighbour_vectors: RealArray = field(default_factory=_absent)
    neighbour_weights: RealArray = field(default_factory=_absent)
    distinct_overlaps: ComplexArray = field(default_factory=_absent)  # (channel, matrix, band, band)
    overlap_matrices: IntArray = field(default_factory=_absent)
    overlap_forms: IntArray = field(default_factory=_absent)
    overlap_phases: ComplexArray = field(default_factory=_absent)
    ht_kpoints: RealArray = field(default_factory=_absent)  # the user's points, then the probes
    ht_bands: RealArray = field(default_factory=_absent)  # (variant, channel, k-point, band)

    @property
    def mesh(self) -> Mesh:
        first, second, third = map(int, self.divisions)
        return first, second, third

    @property
    def energies(self) -> RealArray:
        """(channel, mesh point, band)"""
        return self.computed_energies[:, self.sources]

    @property
    def weights(self) -> RealArray:
        """The share of the mesh that each computed k-point stands for."""
        return np.bincount(self.sources, minlength=self.computed_energies.shape[1]) / len(self.sources)

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.level, self.num_excluded, self.num_valence, self.num_spinor)

    @property
    def neighbours(self) -> Neighbours:
        steps = np.rint(self.neighbour_vectors @ self.cell.T / (2 * np.pi) * self.divisions).astype(int)
        return link_neighbours(self.cell, self.mesh, steps, self.neighbour_weights)

    def fit_projectabilities(self) -> list[Window]:
        """Return the erfc fit of each channel."""
        channels = zip(self.computed_energies, self.projectabilities, strict=True)
        return [fit_projectability(energies, values, self.weights) for energies, values in channels]

    def overlaps(self, channel: int, num_bands: int | None = None) -> ComplexArray:
        """Return M(k,b), with the shape (mesh point, neighbour, band, band)."""
        pattern = OverlapPattern(self.overlap_matrices, self.overlap_forms, self.overlap_phases)
        return pattern.expand(self.distinct_overlaps[channel, :, :num_bands, :num_bands])

    def on_mesh(self, values: ComplexArray) -> ComplexArray:
        """Return one channel's `projections` or `columns` as (mesh point, band, spinor × orbital or point)."""
        return fill_mirrored(values, self.mirrored, self.mesh).reshape(len(self.sources), values.shape[1], -1)


@dataclass(frozen=True)
class GaugeRecord(Record):
    """U(k), stored in single precision. A starting gauge has nothing else."""

    gauge: ComplexArray  # (channel, mesh point, band, function)
    centres: RealArray = field(default_factory=_absent)  # (channel, function, 3), Cartesian
    spreads: RealArray = field(default_factory=_absent)  # (channel, function)
    initial_spread: float = 0.0  # the sum over the channels
    iterations: int = 0
    converged: bool = True

    def to_arrays(self) -> dict[str, Any]:
        return super().to_arrays() | {'gauge': self.gauge.astype(np.complex64)}
