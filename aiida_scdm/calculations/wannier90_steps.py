"""Calculation functions around `wannier90.x`: its inputs, and the gauge from its results."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.arrays import RealArray
from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.calculations.wannier90 import SEEDNAME
from aiida_scdm.data.bands import channel_energies
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.data.structures import cell_and_positions, site_symbols
from aiida_scdm.formats.wannier90.matrices import write_amn, write_eig, write_mmn
from aiida_scdm.formats.wannier90.results import read_gauge, read_wout
from aiida_scdm.formats.wannier90.shells import shell_keywords
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.gauge.spread import Spread, measure_spread, near_atoms
from aiida_scdm.kspace.mesh import mesh_kpoints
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
    divisions, energies = mesh.get_kpoints_mesh()[0], channel_energies(bands)
    weights = np.broadcast_to(np.arange(energies.shape[2]) < counts['num_orbitals'], energies.shape).astype(float)
    for channel, name in enumerate(sorted(projections, reverse=True)):  # up, then down
        total = np.sum([own for _, own in projections[name].get_projections()], axis=0)
        weights[channel] = total[:, : energies.shape[2]]
    (cell, positions), kept = cell_and_positions(structure), slice(spectrum['num_excluded'], None)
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
def prepare_standard(bloch: BlochData, attempt: orm.Dict, parameters: orm.Dict, bands: orm.BandsData) -> Any:
    """Give the inputs of `wannier90.x -pp`, of SCDM in `pw2wannier90.x`, and of `wannier90.x`. `bands` are pw.x's."""
    record, model = bloch.get_record(), Attempt.from_dict(attempt.get_dict())
    outputs, keywords = _common_inputs(record, model, Settings(**parameters.get_dict()), bands.get_kpoints())
    kept = range(record.num_excluded, record.num_excluded + model.num_bands)
    if excluded := [band + 1 for band in range(bands.get_bands().shape[-1]) if band not in kept]:
        keywords['exclude_bands'] = excluded
    keywords |= {'spinors': record.num_spinor == 2, **({} if model.frozen_max is not None else {'dis_num_iter': 0})}
    outputs['setup'] = orm.Dict(keywords | {'auto_projections': True})
    # Across a vacuum, the atoms may sit on the branch cut of Wannier90's logarithm. Elsewhere SCDM avoids it.
    flat = record.divisions == 1
    turns = np.exp(2j * np.pi * record.positions @ np.linalg.inv(record.cell)).sum(axis=0)
    middle = (flat * np.angle(turns) / (2 * np.pi)) @ record.cell
    outputs['parameters'] = orm.Dict(keywords | {'guiding_centres': bool(flat.any())})
    for channel, window in enumerate(model.windows):
        namelist = {'scdm_proj': True, 'scdm_entanglement': window.shape}
        namelist |= {} if model.is_isolated else {'scdm_mu': window.mu, 'scdm_sigma': window.sigma}
        namelist |= {'spin_component': ('up', 'down')[channel]} if len(model.windows) == 2 else {}
        outputs[f'pw2wannier90_{channel}'] = orm.Dict({'INPUTPP': namelist})
        outputs[f'projections_{channel}'] = _guides(np.tile(middle, (model.num_wann // record.num_spinor, 1)))
    return outputs


@calcfunction
@reports_failures
def prepare_matrices(bloch: BlochData, attempt: orm.Dict, parameters: orm.Dict, start: GaugeData) -> Any:
    """Give the inputs of `wannier90.x` for the stored overlaps and a starting gauge."""
    record, model = bloch.get_record(), Attempt.from_dict(attempt.get_dict())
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
def collect_gauge(bloch: BlochData, kpoints: orm.KpointsData, **retrieved: orm.FolderData) -> Any:
    """Read each channel's gauge from the files of `wannier90.x`, whichever plugin ran it."""
    record, gauges, spreads, reports = bloch.get_record(), [], [], []
    for _, folder in sorted(retrieved.items()):
        files = {
            ending: folder.get_object_content(SEEDNAME + ending, 'rb').decode(errors='replace')
            for ending in ('.wout', '_u.mat', '_u_dis.mat')
            if SEEDNAME + ending in folder.list_object_names()
        }
        gauge, report = read_gauge(files['_u.mat']), read_wout(files['.wout'])
        gauge = read_gauge(files['_u_dis.mat']) @ gauge if '_u_dis.mat' in files else gauge
        centres, own = (
            np.array([one[key] for one in report['wannier_functions_output']]) for key in ('wf_centres', 'wf_spreads')
        )
        spreads.append(
            near_atoms(Spread(centres, own, own.sum(), report['Omega_I']), record.positions, record.cell, record.mesh)
        )
        gauges.append(gauge[mesh_order(kpoints.get_kpoints(), record.mesh)])
        reports.append(report)
    result = GaugeRecord(
        gauge=np.array(gauges),
        centres=np.array([spread.centres for spread in spreads]),
        spreads=np.array([spread.spreads for spread in spreads]),
        initial_spread=sum(report['initial_spread'] for report in reports),
        iterations=max(report['iterations'] for report in reports),
        converged=all(report['converged'] for report in reports),
    )
    return {'gauge': GaugeData.from_record(result)}


def _common_inputs(
    record: BlochStates, model: Attempt, settings: Settings, points: RealArray
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the nodes `structure` and `kpoints`, and the keywords."""
    cell, keywords = shell_keywords(record.cell, record.mesh, find_neighbours(record.cell, record.mesh))
    structure, kpoints = orm.StructureData(cell=cell), orm.KpointsData()
    for symbol, position in zip(record.symbols, record.positions, strict=True):
        structure.append_atom(symbols=str(symbol), position=position)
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
