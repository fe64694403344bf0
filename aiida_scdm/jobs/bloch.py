"""The only program that reads wavefunctions: it turns pw.x's save folder into a `BlochStates`."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.bloch.augmentation import Augmentation
from aiida_scdm.bloch.columns import PivotGrid, sample_states
from aiida_scdm.bloch.overlaps import check_symmetry, compute_overlaps, distinct_pairs
from aiida_scdm.bloch.plane_waves import PlaneWaves
from aiida_scdm.bloch.projections import atomic_orbitals, project_mesh
from aiida_scdm.bloch.spectrum import Spectrum
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.bloch.unfolding import Unfolding
from aiida_scdm.formats.pw_save import PwSave, read_pw_save
from aiida_scdm.gauge.scdm import select_columns
from aiida_scdm.ht.bands import MEMORY, CompressedStates, ht_bands
from aiida_scdm.ht.cell_basis import CellGrid
from aiida_scdm.ht.referee import ht_variants, probe_points
from aiida_scdm.jobs import INPUT_FILE, RESULT_FOLDER
from aiida_scdm.kspace.neighbours import find_neighbours
from aiida_scdm.selection.attempts import candidate_windows
from aiida_scdm.settings import Settings

SAVE_FOLDER, KPOINTS_FILE, ENERGIES_FILE = 'aiida.save', 'kpoints.npy', 'energies.npy'


def main(folder: Path) -> None:
    job = json.loads((folder / INPUT_FILE).read_text())
    save = read_pw_save(folder / SAVE_FOLDER)
    energies = np.load(folder / ENERGIES_FILE) if (folder / ENERGIES_FILE).exists() else save.energies
    work = BlochJob(save, tuple(job['mesh']), Spectrum(**job['spectrum']), energies, job['threads'])
    # HT comes first: it needs the most memory, which then does not add to that of the other outputs.
    record = work.with_ht(work.energies_only(), np.load(folder / KPOINTS_FILE), job['memory'])
    if not job['ht_only']:
        record = work.with_overlaps(work.with_columns(work.with_projections(record), Settings(**job['settings'])))
    record.write(folder / RESULT_FOLDER)


@dataclass(frozen=True)
class BlochJob:
    """Each step reads the computed k-points one after another, and adds its arrays to the record."""

    save: PwSave
    mesh: Any
    spectrum: Spectrum
    energies: RealArray  # pw.x's own or corrected ones, the excluded bands too
    threads: int = 1

    @cached_property
    def unfolding(self) -> Unfolding:
        return Unfolding.find(self.mesh, self.save.kpoints, self.save.operations, self.save.time_reversal)

    @cached_property
    def augmentation(self) -> Augmentation | None:
        return Augmentation.of(self.save.crystal, self.save.num_spinor)

    @property
    def bands(self) -> slice:
        return slice(self.spectrum.num_excluded, self.energies.shape[2])

    @property
    def channels(self) -> range:
        return range(len(self.energies))

    def states(self, channel: int, index: int) -> PlaneWaves:
        return self.save.states(channel, index, self.bands)

    def orthonormal_states(self, channel: int, index: int) -> PlaneWaves:
        states = self.states(channel, index)
        return self.augmentation.apply_root(states) if self.augmentation else states

    def energies_only(self) -> BlochStates:
        crystal = self.save.crystal
        for operation in self.save.operations:
            operation.atom_preimages(crystal.positions, crystal.species)
        for channel in self.channels:
            own = self.save.energies[channel, :, self.bands]
            check_symmetry(partial(self.orthonormal_states, channel), own, self.unfolding)
        return BlochStates(
            cell=crystal.cell,
            positions=crystal.positions @ crystal.cell,
            symbols=[crystal.pseudos[kind].element for kind in crystal.species],
            divisions=np.array(self.mesh),
            sources=self.unfolding.sources.astype(np.int32),
            computed_energies=self.energies[:, :, self.bands],
            num_orbitals=0,
            **vars(self.spectrum),
        )

    def with_projections(self, record: BlochStates) -> BlochStates:
        print('atomic projections', flush=True)
        orbitals, unfolding = atomic_orbitals(self.save.crystal), self.unfolding
        projections = self._by_channel(project_mesh, unfolding, orbitals, self.augmentation)
        projectabilities = np.zeros(record.computed_energies.shape)
        projectabilities[:, unfolding.sources[~unfolding.mirrored]] = (np.abs(projections) ** 2).sum(axis=(3, 4))
        return replace(
            record,
            num_orbitals=max(len(orbitals.atoms) * record.num_spinor - record.num_excluded, 0),
            projectabilities=projectabilities,
            mirrored=unfolding.mirrored,
            projections=projections,
            orbital_atoms=orbitals.atoms,
            orbital_labels=orbitals.labels,
        )

    def with_columns(self, record: BlochStates, settings: Settings) -> BlochStates:
        """Pivot on the whole grid at Γ, for the windows to be tried and a few more, and sample the union."""
        print('SCDM columns', flush=True)
        energies, gamma = record.computed_energies, int(record.sources[0])
        grid = PivotGrid(self.save.crystal, self.save.grid)
        fits = record.fit_projectabilities()
        pivots = []
        for channel in self.channels:
            values = grid.sample(self.states(channel, gamma))
            for windows, num_bands, num_wann in candidate_windows(
                energies, self.spectrum, record.num_orbitals, fits, settings
            ):
                weights = windows[channel].weights(energies[channel, gamma, :num_bands])
                pivots.append(select_columns(values[:num_bands], weights, num_wann))
        points = grid.points(np.concatenate(pivots))
        return replace(record, columns=self._by_channel(sample_states, self.unfolding, points))

    def with_overlaps(self, record: BlochStates) -> BlochStates:
        neighbours = find_neighbours(record.cell, record.mesh)
        pairs, pattern = distinct_pairs(self.unfolding, neighbours, record.cell)
        print(f'overlaps: {len(pairs)} of {pattern.forms.size} are distinct', flush=True)
        return replace(
            record,
            neighbour_vectors=neighbours.vectors,
            neighbour_weights=neighbours.weights,
            distinct_overlaps=self._by_channel(compute_overlaps, pairs, self.unfolding, self.augmentation),
            overlap_matrices=pattern.matrices,
            overlap_forms=pattern.forms,
            overlap_phases=pattern.phases,
        )

    def with_ht(self, record: BlochStates, kpoints: RealArray, memory: int = MEMORY) -> BlochStates:
        crystal = self.save.crystal
        grid = CellGrid(crystal.cell, crystal.positions, crystal.largest_wavenumber)
        kpoints = np.concatenate([kpoints, probe_points(record.mesh)])
        long_ranged = self.save.is_hybrid or self.energies is not self.save.energies
        transforms, supercells = ht_variants(record.computed_energies, record.level, record.mesh, long_ranged)
        bands, start = [], time.process_time()
        for channel, energies in enumerate(record.computed_energies):
            importance = -transforms[0].forward(energies) - 0.1 * transforms[1].forward(energies)
            source = partial(self.orthonormal_states, channel)
            states = CompressedStates(source, self.unfolding, grid, importance, self.threads)
            print(f'Hamiltonian transformation in a basis of {states.size}', flush=True)
            given = (states, states.size, energies[record.sources], record.cell, record.mesh)
            bands.append(ht_bands(*given, transforms, kpoints, memory, supercells))
        print(f'Hamiltonian transformation took {time.process_time() - start:.2f} s of CPU', flush=True)
        return replace(record, ht_kpoints=kpoints, ht_bands=np.stack(bands, axis=1))

    def _by_channel(self, compute: Callable[..., ComplexArray], *arguments: Any) -> ComplexArray:
        return np.array([compute(partial(self.states, channel), *arguments, self.threads) for channel in self.channels])
