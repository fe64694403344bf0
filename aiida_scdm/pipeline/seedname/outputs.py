"""The files that `aiida-scdm wannierize` writes."""

from pathlib import Path

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.formats.volumetric import write_functions
from aiida_scdm.formats.wannier90.bands import BandPath, write_bands
from aiida_scdm.formats.wannier90.checkpoint import SplitGauge, write_chk
from aiida_scdm.formats.wannier90.models import write_centres, write_gauge, write_hr, write_tb
from aiida_scdm.formats.wannier90.unk import UnkFiles
from aiida_scdm.gauge.real_space import Sites, functions_on_grids
from aiida_scdm.gauge.spread import Spread, position_matrices, rotate_overlaps
from aiida_scdm.model.operator import WignerSeitz, rotate_to_gauge
from aiida_scdm.pipeline.seedname.inputs import SeednameInputs


def write_model(stem: Path, inputs: SeednameInputs, gauge: ComplexArray, spread: Spread, path: BandPath | None) -> None:
    """Write the gauge and the checkpoint and, where there are energies, the Hamiltonian and its bands."""
    win, to_files = inputs.win, np.argsort(inputs.order)
    rotated = rotate_overlaps(inputs.overlaps, gauge, inputs.neighbours)
    hamiltonians = None if inputs.energies is None else rotate_to_gauge(inputs.energies, gauge)
    split = SplitGauge.of(
        gauge[to_files], None if hamiltonians is None else hamiltonians[to_files], inputs.outer[to_files]
    )
    write_chk(Path(f'{stem}.chk'), win, split, rotated[to_files], inputs.neighbours.reordered(to_files), spread)
    write_gauge(f'{stem}_u.mat', win.kpoints, split.rotation)
    if split.subspace is not None:
        write_gauge(f'{stem}_u_dis.mat', win.kpoints, split.subspace)
    centres = spread.centres @ np.linalg.inv(win.cell) % 1 @ win.cell if win.translate_home_cell else spread.centres
    write_centres(f'{stem}_centres.xyz', centres, win.symbols, win.positions)
    if hamiltonians is None:
        return
    cells = WignerSeitz.around(spread.centres * win.use_ws_distance, win.cell, win.mesh)
    model = cells.interpolate(hamiltonians, inputs.kpoints)
    components = np.moveaxis(position_matrices(rotated, inputs.neighbours, spread.centres), 3, 0)
    positions = np.stack([cells.interpolate(part, inputs.kpoints).hoppings for part in components], axis=3)
    write_hr(f'{stem}_hr.dat', model)
    write_tb(f'{stem}_tb.dat', model, positions, win.cell)
    if path:
        write_bands(stem, path, model.bands(path.kpoints))


def plot_functions(
    stem: Path, inputs: SeednameInputs, files: UnkFiles, gauge: ComplexArray, centres: RealArray
) -> list[str]:
    """Write the functions of `wannier_plot_list`, and return the warnings."""
    win, chosen = inputs.win, list(inputs.win.wannier_plot_list)
    states = (
        (kpoint, np.tensordot(matrix[:, chosen].T, files.read(index), axes=1))
        for kpoint, index, matrix in zip(inputs.kpoints, inputs.order, gauge, strict=True)
    )
    supercell = tuple(np.minimum(win.wannier_plot_supercell, win.mesh))
    functions = dict(zip(chosen, functions_on_grids(states, centres[chosen], win.cell, supercell), strict=True))
    return write_functions(stem, Path(f'{stem}_functions.png'), functions, Sites(win.cell, win.symbols, win.positions))
