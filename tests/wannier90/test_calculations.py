"""The two calculation jobs on Wannier90's files, through the engine."""

import shutil

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import CalculationFactory
from wannier90.seeds import EXAMPLES, example, wannier90, wannierize

from aiida_scdm.formats.wannier90.results import read_gauge
from aiida_scdm.formats.wannier90.win import read_win
from aiida_scdm.launch.resources import job_options


def test_seedname_job_gives_what_the_command_gives(codes, localhost, tmp_path):
    job, source = CalculationFactory('scdm.seedname'), EXAMPLES / 'example02'
    expected = wannierize(source / 'lead', '--out', tmp_path)
    results, node = run_get_node(job, code=codes['job'], local_input_folder=orm.FolderData(tree=source))
    assert node.is_finished_ok
    assert results['output_parameters']['spread'] == pytest.approx(expected['spread'], abs=1e-9)
    assert 'lead_hr.dat' in results['retrieved'].list_object_names()

    remote = orm.RemoteData(str(source), computer=localhost)
    _, node = run_get_node(job, code=codes['job'], remote_input_folder=remote, parameters={'max_steps': 1})
    assert node.exit_status == job.exit_codes.ERROR_NOT_CONVERGED.status
    _, node = run_get_node(job, code=codes['job'], remote_input_folder=remote, seedname='$(tin)')
    assert "files for ['lead']" in node.exit_message
    with pytest.raises(ValueError, match="no parameter 'steps'"):
        run_get_node(job, code=codes['job'], remote_input_folder=remote, parameters={'steps': 1})


@pytest.fixture
def lead(codes, options, tmp_path):
    seed = example('example02', tmp_path)
    win, files = read_win(seed.with_suffix('.win')), orm.FolderData()
    for suffix in ('.mmn', '.amn', '.eig'):
        files.put_object_from_file(seed.with_suffix(suffix), f'aiida{suffix}')
    structure, kpoints = orm.StructureData(cell=win.cell), orm.KpointsData()
    structure.append_atom(position=(0, 0, 0), symbols='Pb')
    kpoints.set_kpoints(win.kpoints)
    return seed, {
        'code': codes['wannier90'],
        'structure': structure,
        'kpoints': kpoints,
        'local_input_folder': files,
        'parameters': {'num_wann': 4, 'num_iter': 20, 'mp_grid': [4, 4, 4]},
        'metadata': {'options': options | {'withmpi': False}},
    }


def test_wannier90_job_gives_what_the_program_gives(lead):
    seed, inputs = lead
    inputs['parameters'] |= {'bands_plot': True, 'write_u_matrices': True}
    path = {'path': [['G', 'X']], 'point_coords': {'G': [0, 0, 0], 'X': [0.5, 0.5, 0]}}
    results, node = run_get_node(CalculationFactory('scdm.wannier90'), kpoint_path=path, **inputs)
    assert node.is_finished_ok
    parsed, (total, invariant) = results['output_parameters'], wannier90(seed)
    assert sum(function['wf_spreads'] for function in parsed['wannier_functions_output']) == pytest.approx(
        total, abs=1e-6
    )
    assert (parsed['Omega_I'], parsed['iterations']) == pytest.approx((invariant, 20), abs=1e-6)
    bands = results['interpolated_bands']
    assert bands.labels == [(0, 'G'), (100, 'X')]
    assert bands.get_bands()[0] == pytest.approx(np.loadtxt(f'{seed}.eig')[:4, 2], abs=1e-5)
    gauge = read_gauge(results['retrieved'].get_object_content('aiida_u.mat'))
    assert np.abs(np.linalg.det(gauge)) == pytest.approx(np.ones(64))


def test_wannier90_job_runs_a_code_that_needs_mpi(lead, localhost, codes):
    seed, inputs = lead
    inputs['code'] = orm.InstalledCode(localhost, shutil.which('wannier90.x'), with_mpi=True).store()
    one_rank = {'num_machines': 1, 'num_mpiprocs_per_machine': 1}  # Debian's build is serial
    inputs['metadata'] = {'options': job_options(codes['pw'], 2) | {'resources': one_rank}}
    results, node = run_get_node(CalculationFactory('scdm.wannier90'), **inputs)
    assert 'mpirun' in node.base.repository.get_object_content('_aiidasubmit.sh')
    assert results['output_parameters']['Omega_I'] == pytest.approx(wannier90(seed)[1], abs=1e-6)


@pytest.mark.parametrize(
    ('change', 'status', 'message'),
    [({'colour': 'red'}, 300, 'Unrecognised keyword'), ({'shell_list': 2}, 400, 'number of nearest neighbours')],
)
def test_wannier90_job_says_why_it_stopped(lead, change, status, message):
    _, inputs = lead
    inputs['parameters'] |= change
    _, node = run_get_node(CalculationFactory('scdm.wannier90'), **inputs)
    assert node.exit_status == status
    assert message in node.exit_message
