"""Wannier functions in real space, from pw.x's wavefunctions where they lie."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.bloch.unfolding import Unfolding
from aiida_scdm.formats.pw_save import PwSave, read_pw_save
from aiida_scdm.formats.volumetric import write_functions
from aiida_scdm.gauge.real_space import Sites, functions_on_grids
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.jobs import INPUT_FILE, RESULT_FOLDER
from aiida_scdm.jobs.bloch import SAVE_FOLDER

GAUGE_FOLDER, WARNINGS_FILE = 'gauge', 'warnings.json'


def main(folder: Path) -> None:
    job = json.loads((folder / INPUT_FILE).read_text())
    save, record, mesh = read_pw_save(folder / SAVE_FOLDER), GaugeRecord.read(folder / GAUGE_FOLDER), tuple(job['mesh'])
    cell, unfolding = save.crystal.cell, Unfolding.find(mesh, save.kpoints, save.operations, save.time_reversal)
    symbols = [save.crystal.pseudos[kind].element for kind in save.crystal.species]
    width = np.clip(7 * np.sqrt(record.spreads.max()), 6, 15)  # Å
    supercell = np.minimum(np.ceil(width * np.linalg.norm(np.linalg.inv(cell), axis=0)), mesh).astype(int)
    (partial := folder / 'partial').mkdir(exist_ok=True)
    warnings = []
    for channel, spin in enumerate(('_up', '_down') if len(record.gauge) == 2 else ('',)):
        states = _wannier_states(save, unfolding, channel, job['num_excluded'], record.gauge[channel])
        functions = dict(enumerate(functions_on_grids(states, record.centres[channel], cell, tuple(supercell))))
        sites = Sites(cell, symbols, save.crystal.positions @ cell)
        warnings += write_functions(partial / f'function{spin}', partial / f'functions{spin}.png', functions, sites)
    (partial / WARNINGS_FILE).write_text(json.dumps(warnings))
    partial.rename(folder / RESULT_FOLDER)


def _wannier_states(
    save: PwSave, unfolding: Unfolding, channel: int, num_excluded: int, gauge: ComplexArray
) -> Iterator[tuple[RealArray, ComplexArray]]:
    """Yield each k-point of the mesh with its periodic parts in the Wannier gauge. Each file is read once."""
    from scipy.fft import next_fast_len

    # pw.x's grid holds products of two states. A little over half of it holds one.
    grid = tuple(next_fast_len(int(0.6 * size) + 2) for size in save.grid)
    for source in np.unique(unfolding.sources):
        computed = save.states(channel, source, slice(num_excluded, num_excluded + gauge.shape[1]))
        for point in np.flatnonzero(unfolding.sources == source):
            states = computed.transformed(unfolding.operations[unfolding.choices[point]])
            mixed = np.tensordot(gauge[point].T, states.coefficients, axes=1).astype(np.complex64)
            yield states.kpoint, states.with_coefficients(mixed).periodic_on_grid(grid).reshape(*mixed.shape[:2], *grid)
