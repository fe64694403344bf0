"""All that the later steps need of the wavefunctions."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, IntArray, Mesh, RealArray
from aiida_scdm.bloch.overlaps import OverlapPattern
from aiida_scdm.bloch.spectrum import Spectrum
from aiida_scdm.bloch.unfolding import fill_mirrored
from aiida_scdm.bloch.window import Window, fit_projectability
from aiida_scdm.crystal.symmetry import Operation
from aiida_scdm.kspace.neighbours import Neighbours, link_neighbours
from aiida_scdm.records.record import GROUP, NOT_STORED, Record, absent
from aiida_scdm.settings import Settings


class Source(Protocol):
    """Files that can give more than a `BlochStates` holds."""

    def states_for(self, states: 'BlochStates', settings: Settings) -> 'BlochStates':
        """Return the states with all that these settings need, or refuse a setting by its name."""

    def history(self) -> dict[str, Any]:
        """Return what a summary says of the files: `warnings` and, where known, `pseudos` and `cutoffs`."""

    def draw_functions(self, states: 'BlochStates', functions: Any) -> 'Drawings':
        """Return the functions in real space. They are a `GaugeRecord`."""


class Drawings(NamedTuple):
    """Files that show the Wannier functions."""

    files: dict[str, bytes]  # by name
    warnings: list[str]


@dataclass(frozen=True, repr=False)
class BlochStates(Record):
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

    projectabilities: RealArray = field(default_factory=absent)  # like `computed_energies`
    mirrored: BoolArray = field(default_factory=absent)  # the mesh points left out of `projections` and `columns`
    projections: ComplexArray = field(default_factory=absent)  # <φ|ψ>: (channel, k-point, band, spinor, orbital)
    orbital_atoms: IntArray = field(default_factory=absent)
    orbital_labels: Any = field(default_factory=absent)
    columns: ComplexArray = field(default_factory=absent)  # ψ(r): (channel, k-point, band, spinor, point)
    neighbour_vectors: RealArray = field(default_factory=absent)
    neighbour_weights: RealArray = field(default_factory=absent)
    distinct_overlaps: ComplexArray = field(default_factory=absent)  # (channel, matrix, band, band)
    overlap_matrices: IntArray = field(default_factory=absent)
    overlap_forms: IntArray = field(default_factory=absent)
    overlap_phases: ComplexArray = field(default_factory=absent)
    ht_kpoints: RealArray = field(default_factory=absent)  # the user's points, then the probes
    ht_bands: RealArray = field(default_factory=absent)  # (variant, channel, k-point, band)

    # From format 2 on. The operations r -> W r + t are fractional, and those that reverse time are among them.
    rotations: IntArray = field(default_factory=absent)  # W: (operation, 3, 3)
    translations: RealArray = field(default_factory=absent)  # t: (operation, 3)
    reverses_time: BoolArray = field(default_factory=absent)  # (operation,)
    species: IntArray = field(default_factory=absent)  # for each atom, a number that atoms of its kind share
    num_electrons: float = 0.0  # in all of pw.x's bands, the excluded ones too

    choices: IntArray = field(default_factory=absent)  # for each mesh point, the operation that gives it its states
    packed_spin: RealArray = field(default_factory=absent)  # Re + Im of <ψ|σ|ψ>: (computed k-point, 3, band, band)
    ht_curvature: RealArray = field(default_factory=absent)  # (channel, probe, 3) in Å², unless it is zero by symmetry

    ht_model: dict[str, Any] = field(default_factory=dict, metadata=GROUP)  # the arrays of `HtModel`
    ht_scf_error: RealArray = field(default_factory=absent)  # HT's η₂ and η_max in meV against the scf's eigenvalues
    ht_check: str = 'variants'  # or `scf`, if those eigenvalues alone give HT's error
    ht_mesh_error: RealArray = field(default_factory=absent)  # the same on the mesh itself, if the top band is too low
    nscf_divisions: IntArray = field(default_factory=absent)  # present if HT made these states from a coarser mesh
    reliable_below: float = np.inf  # eV; states that HT made are less exact above this

    # What models of named orbitals need. The sites are the atoms, and then the empty sites.
    kinds: Any = field(default_factory=absent)  # for each atom, the name of its kind
    empty_sites: RealArray = field(default_factory=absent)  # (site, 3), Cartesian
    shells: IntArray = field(default_factory=absent)  # (shell, 3): site, l and n; the pseudopotentials' come first
    # <φ|ψ> for the added shells: (channel, computed k-point, band, spinor, orbital)
    added_projections: ComplexArray = field(default_factory=absent)
    spin_rotations: ComplexArray = field(default_factory=absent)  # D of each operation, with the sign that was used

    # The files that these states came from, if they are within reach
    source: 'Source | None' = field(default=None, repr=False, metadata=NOT_STORED)

    def __repr__(self) -> str:
        mesh = '×'.join(map(str, self.mesh))
        return f'<BlochStates: {len(self.symbols)} atoms, {mesh} k-points, {self.num_bands} bands>'

    @property
    def num_channels(self) -> int:
        """Two for collinear spin, and else one."""
        return len(self.computed_energies)

    @property
    def num_bands(self) -> int:
        """The bands of one channel, without the excluded ones."""
        return self.computed_energies.shape[2]

    @property
    def operations(self) -> list[Operation]:
        """The symmetry operations that pw.x found. States of format 1 and of the standard route have none."""
        parts = zip(self.rotations, self.translations, self.reverses_time.tolist(), strict=True)
        return [Operation.create(*part, self.cell, self.num_spinor) for part in parts]

    @property
    def mesh(self) -> Mesh:
        """The divisions of the Γ-centred mesh."""
        first, second, third = map(int, self.divisions)
        return first, second, third

    @property
    def nscf_mesh(self) -> Mesh:
        """The mesh on which pw.x computed states."""
        if not self.nscf_divisions.size:
            return self.mesh
        first, second, third = map(int, self.nscf_divisions)
        return first, second, third

    @property
    def energies(self) -> RealArray:
        """The energies in eV on the whole mesh, with the axes (channel, mesh point, band)."""
        return self.computed_energies[:, self.sources]

    @property
    def weights(self) -> RealArray:
        """The share of the mesh that each computed k-point stands for."""
        return np.bincount(self.sources, minlength=self.computed_energies.shape[1]) / len(self.sources)

    @property
    def spectrum(self) -> Spectrum:
        """What the energies say of the crystal."""
        return Spectrum(self.level, self.num_excluded, self.num_valence, self.num_spinor)

    @property
    def neighbours(self) -> Neighbours:
        """The neighbours b to which the overlaps refer."""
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
