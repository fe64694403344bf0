"""Calculation functions around `wannier90.x`: its inputs, and the gauge from its results."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.arrays import ComplexArray, RealArray
from aiida_scdm.bloch.frame import in_frame
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.calculations.wannier90 import SEEDNAME
from aiida_scdm.data.bands import channel_energies
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.data.structures import cell_and_positions, site_symbols
from aiida_scdm.formats.wannier90.checkpoint import read_chk_overlaps
from aiida_scdm.formats.wannier90.matrices import write_amn, write_eig, write_mmn
from aiida_scdm.formats.wannier90.results import read_gauge, read_nnkp_steps, read_wout
from aiida_scdm.formats.wannier90.shells import shell_keywords
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.gauge.spread import Spread, measure_spread, near_atoms
from aiida_scdm.kspace.mesh import mesh_kpoints, reciprocal_cell
from aiida_scdm.kspace.neighbours import find_neighbours, mesh_order
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.settings import Settings

DEFAULT_CONVERGENCE = 2e-7  # Å² a step. Wannier90's steps are short, so it needs less than the built-in minimizer.


@calcfunction
@reports_failures
def collect_states(
    structure: orm.StructureData,
    mesh: orm.KpointsData,
    bands: orm.BandsData,
    spectrum: orm.Dict,
    counts: orm.Dict,
    **projections: orm.ProjectionData,
) -> Any:
    """Gather the energies and the projectabilities of the standard route.

    Without `projections`, the lowest bands count as fully projectable: one for each orbital.
    """
    divisions, _ = mesh.get_kpoints_mesh()
    energies = channel_energies(bands)
    num_bands = energies.shape[2]
    weights = np.broadcast_to(np.arange(num_bands) < counts['num_orbitals'], energies.shape).astype(float)
    for channel, name in enumerate(sorted(projections, reverse=True)):  # up, then down
        total = np.sum([weight for _, weight in projections[name].get_projections()], axis=0)
        weights[channel] = total[:, :num_bands]
    cell, positions = cell_and_positions(structure)
    kept = slice(spectrum['num_excluded'], None)
    record = BlochStates(
        cell=cell,
        positions=positions,
        symbols=site_symbols(structure),
        divisions=np.array(divisions),
        sources=mesh_order(bands.get_kpoints(), tuple(divisions)),
        computed_energies=energies[..., kept],
        num_orbitals=max(counts['num_orbitals'] - spectrum['num_excluded'], 0),
        projectabilities=weights[..., kept],
        **spectrum.get_dict(),
    )
    return {'bloch': BlochData.from_record(record)}


@calcfunction
@reports_failures
def prepare_standard(
    bloch: BlochData, attempt: orm.Dict, parameters: orm.Dict, bands: orm.BandsData, pw_structure: orm.StructureData
) -> Any:
    """Give the inputs of `wannier90.x -pp`, of SCDM in `pw2wannier90.x`, and of `wannier90.x`.

    `bands` are pw.x's, and `pw_structure` is the copy of the crystal that it ran on.
    """
    record = _in_frame_of(bloch.get_record(), pw_structure)
    model = Attempt.from_dict(attempt.get_dict())
    outputs, keywords = _common_inputs(record, model, Settings(**parameters.get_dict()), bands.get_kpoints())
    kept = range(record.num_excluded, record.num_excluded + model.num_bands)
    excluded = [band + 1 for band in range(bands.get_bands().shape[-1]) if band not in kept]
    if excluded:
        keywords['exclude_bands'] = excluded
    keywords['spinors'] = record.num_spinor == 2
    if model.frozen_max is None:
        keywords['dis_num_iter'] = 0
    outputs['setup'] = orm.Dict(keywords | {'auto_projections': True})

    # Across a vacuum, the atoms may sit on the branch cut of Wannier90's logarithm. Elsewhere SCDM avoids it.
    is_flat = record.divisions == 1
    turns = np.exp(2j * np.pi * record.positions @ np.linalg.inv(record.cell)).sum(axis=0)
    middle = np.where(is_flat, np.angle(turns) / (2 * np.pi), 0) @ record.cell
    outputs['parameters'] = orm.Dict(keywords | {'guiding_centres': bool(is_flat.any())})
    for channel, window in enumerate(model.windows):
        namelist = {'scdm_proj': True, 'scdm_entanglement': window.shape}
        if not model.is_isolated:
            namelist |= {'scdm_mu': window.mu, 'scdm_sigma': window.sigma}
        if len(model.windows) == 2:
            namelist['spin_component'] = ('up', 'down')[channel]
        outputs[f'pw2wannier90_{channel}'] = orm.Dict({'INPUTPP': namelist})
        outputs[f'projections_{channel}'] = _guides(np.tile(middle, (model.num_wann // record.num_spinor, 1)))
    return outputs


@calcfunction
@reports_failures
def prepare_matrices(bloch: BlochData, attempt: orm.Dict, parameters: orm.Dict, start: GaugeData) -> Any:
    """Give the inputs of `wannier90.x` for the stored overlaps and a starting gauge."""
    record = bloch.get_record()
    model = Attempt.from_dict(attempt.get_dict())
    outputs, keywords = _common_inputs(record, model, Settings(**parameters.get_dict()), mesh_kpoints(record.mesh))
    outputs['parameters'] = orm.Dict(keywords | {'guiding_centres': True})
    for channel, gauge in enumerate(start.get_record().gauge):
        overlaps = record.overlaps(channel, model.num_bands)
        with tempfile.TemporaryDirectory() as folder:
            write_mmn(Path(folder, f'{SEEDNAME}.mmn'), overlaps, record.neighbours)
            write_amn(Path(folder, f'{SEEDNAME}.amn'), gauge)
            write_eig(Path(folder, f'{SEEDNAME}.eig'), record.energies[channel, :, : model.num_bands])
            outputs[f'matrices_{channel}'] = orm.FolderData(tree=folder)
        outputs[f'projections_{channel}'] = _guides(measure_spread(overlaps, gauge, record.neighbours).centres)
    return outputs


@calcfunction
def collect_gauge(
    bloch: BlochData,
    kpoints: orm.KpointsData,
    pw_structure: orm.StructureData | None = None,
    nnkp: orm.SinglefileData | None = None,
    **retrieved: orm.FolderData,
) -> Any:
    """Read each channel's gauge from the files of `wannier90.x`, whichever plugin ran it.

    `pw_structure` is the copy of the crystal that it ran on, if that is not the one of `bloch`. With `nnkp`, the
    overlaps between the functions are read too, from the checkpoint.
    """
    record = bloch.get_record()
    theirs = _in_frame_of(record, pw_structure)
    order = mesh_order(kpoints.get_kpoints(), record.mesh)
    gauges = []
    spreads = []
    reports = []
    for _, folder in sorted(retrieved.items()):
        gauge, report = _read_result(folder)
        functions = report['wannier_functions_output']
        sizes = np.array([function['wf_spreads'] for function in functions])
        centres = np.array([function['wf_centres'] for function in functions])
        fractional = (centres - theirs.positions[0]) @ np.linalg.inv(theirs.cell)
        spread = Spread(fractional @ record.cell + record.positions[0], sizes, sizes.sum(), report['Omega_I'])
        spreads.append(near_atoms(spread, record.positions, record.cell, record.mesh))
        gauges.append(gauge[order])
        reports.append(report)
    result = GaugeRecord(
        gauge=np.array(gauges),
        centres=np.array([spread.centres for spread in spreads]),
        spreads=np.array([spread.spreads for spread in spreads]),
        initial_spread=sum(report['initial_spread'] for report in reports),
        iterations=max(report['iterations'] for report in reports),
        converged=all(report['converged'] for report in reports),
    )
    if nnkp is not None:
        steps = read_nnkp_steps(nnkp.get_content('r'), kpoints.get_kpoints())
        checkpoints = [folder.get_object_content(f'{SEEDNAME}.chk', 'rb') for _, folder in sorted(retrieved.items())]
        listed = np.array([read_chk_overlaps(content, len(order), result.gauge.shape[-1]) for content in checkpoints])
        result = replace(result, overlaps=_our_overlaps(listed[:, order], steps[order], record, theirs))
    return {'gauge': GaugeData.from_record(result)}


def _our_overlaps(listed: ComplexArray, steps: RealArray, states: BlochStates, theirs: BlochStates) -> ComplexArray:
    """Take N(k,b) from Wannier90's fractional `steps` and origin to the neighbours and the origin of `states`."""
    ours = find_neighbours(states.cell, states.mesh).vectors @ np.linalg.inv(reciprocal_cell(states.cell))
    places = np.abs(steps[:, None] - ours[:, None]).sum(axis=-1).argmin(axis=-1)
    shift = states.positions[0] @ np.linalg.inv(states.cell) - theirs.positions[0] @ np.linalg.inv(theirs.cell)
    phases = np.exp(-2j * np.pi * ours @ shift)[:, None, None]
    return (listed[:, np.arange(len(steps))[:, None], places] * phases).astype(np.complex64)


def _in_frame_of(record: BlochStates, structure: orm.StructureData | None) -> BlochStates:
    if structure is None:
        return record
    cell, positions = cell_and_positions(structure)
    return in_frame(record, cell, positions[0])


def _read_result(folder: orm.FolderData) -> tuple[ComplexArray, dict[str, Any]]:
    """Return the whole gauge, as (k-point, band, function), and the figures of the .wout file."""

    def text(ending: str) -> str:
        return folder.get_object_content(SEEDNAME + ending, 'rb').decode(errors='replace')

    gauge = read_gauge(text('_u.mat'))
    if f'{SEEDNAME}_u_dis.mat' in folder.list_object_names():
        gauge = read_gauge(text('_u_dis.mat')) @ gauge
    return gauge, read_wout(text('.wout'))


def _common_inputs(
    record: BlochStates, model: Attempt, settings: Settings, points: RealArray
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the nodes `structure` and `kpoints`, and the keywords."""
    cell, keywords = shell_keywords(record.cell, record.mesh, find_neighbours(record.cell, record.mesh))
    structure = orm.StructureData(cell=cell)
    for symbol, position in zip(record.symbols, record.positions, strict=True):
        structure.append_atom(symbols=str(symbol), position=position)
    kpoints = orm.KpointsData()
    kpoints.set_kpoints(np.rint(points * record.divisions) / record.divisions)  # pw.x's come back rounded
    tolerance = settings.convergence or DEFAULT_CONVERGENCE
    keywords |= {
        'num_wann': model.num_wann,
        'num_bands': model.num_bands,
        'mp_grid': list(record.mesh),
        'num_iter': settings.max_steps,
        'dis_num_iter': settings.max_steps,
        'conv_tol': tolerance,
        'dis_conv_tol': tolerance,
        'conv_window': 3,
        'write_u_matrices': True,
    }
    if model.frozen_max is not None:
        keywords['dis_froz_max'] = model.frozen_max
        if model.frozen_min is not None:
            keywords['dis_froz_min'] = model.frozen_min
    return {'structure': structure, 'kpoints': kpoints}, keywords


def _guides(centres: RealArray) -> orm.List:
    """Return a `projections` block, of which Wannier90 uses only the sites, as its guiding centres."""
    return orm.List([f'c={x:.6f},{y:.6f},{z:.6f}:s' for x, y, z in centres])
