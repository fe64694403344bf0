"""Each failure is brought about for real, or in the job's own script, and the workchain must get past it."""

import pytest

WITHOUT_ORBITALS = '/usr/share/wannier90/pseudo/Si_ONCV_PBE-1.0.upf'


def once(marker, commands):
    return f'if [ ! -e {marker} ]; then touch {marker}; {commands}; fi'


@pytest.fixture
def ht_builder(builder_for):
    return builder_for(mesh=(2, 2, 2), workflow='scdm.ht_bands')


def test_failed_unfolding_falls_back_on_the_full_mesh(ht_builder, launch):
    ht_builder.bloch.metadata.options.prepend_text = (
        "sed -i '/identity/!s/crystal_symmetry/lattice_symmetry/' aiida.save/data-file-schema.xml"
    )
    node, steps, _ = launch(ht_builder)
    assert steps.count('nscf') == 2 and node.outputs.bloch.get_shape('computed_energies')[1] == 8
    assert 'Unfolding by symmetry failed' in node.outputs.summary['warnings'][0]


def test_too_few_bands_and_an_unconverged_minimizer(builder_for, launch, monkeypatch):
    monkeypatch.setattr('aiida_scdm.pipeline.planning.count_bands', lambda *_: 8)
    node, steps, report = launch(builder_for(file=WITHOUT_ORBITALS, max_steps=2))
    assert node.outputs.bloch.get_array('num_orbitals') == 8
    assert 'too few bands' in report and node.outputs.summary['num_bands'] > 8
    assert steps.count('localize_1') == 2 and node.outputs.summary['iterations'] == 4
    assert 'has not converged' in node.outputs.summary['warnings'][0]


def test_memory_interruption_and_unconverged_bands(ht_builder, launch, tmp_path):
    ht_builder.bloch.metadata.options.prepend_text = once(tmp_path / 'a', 'echo "1 oom_kill event" >&2; exit 137')
    ht_builder.scf.pw.metadata.options.prepend_text = once(tmp_path / 'b', 'kill -9 $$')
    unconverged = once(tmp_path / 'c', 'echo "     c_bands:  4 eigenvalues not converged" >> aiida.out')
    ht_builder.scf.pw.metadata.options.append_text = f'if grep -q nscf aiida.in; then {unconverged}; fi'
    node, steps, report = launch(ht_builder)
    assert [steps.count(step) for step in ('scf', 'nscf', 'bloch')] == [2, 2, 2]
    assert 'memory ran out' in report and 'interrupted' in report and 'conjugate gradients' in report
    assert node.outputs.bloch.creator.inputs.save_memory


def test_time_limit_and_a_crashing_solver(ht_builder, launch, tmp_path, monkeypatch):
    from aiida.engine import CalcJob

    def parse_output(self, detailed_job_info, stdout, stderr):  # as Slurm's plugin does
        return CalcJob.exit_codes.ERROR_SCHEDULER_OUT_OF_WALLTIME if 'TIME LIMIT' in stderr else None

    monkeypatch.setattr('aiida.schedulers.plugins.direct.DirectScheduler.parse_output', parse_output)
    ht_builder.scf.pw.metadata.options.prepend_text = 'grep -q "\'cg\'" aiida.in || { echo SIGSEGV >&2; exit 139; }'
    ht_builder.bloch.metadata.options.max_wallclock_seconds = 600
    ht_builder.bloch.metadata.options.prepend_text = once(tmp_path / 'a', 'echo "DUE TO TIME LIMIT" >&2; exit 1')
    assert launch(ht_builder)[0].outputs.bloch.creator.get_option('max_wallclock_seconds') == 1200


def test_cached_parent_whose_folder_was_cleaned(builder_for, launch):
    from aiida.manage import enable_caching

    first = launch(builder_for(mesh=(2, 2, 1), workflow='scdm.ht_bands'))[0]
    first.outputs.scf.remote_folder._clean()
    with enable_caching(identifier='aiida.calculations:quantumespresso.pw'):
        _, steps, report = launch(builder_for(mesh=(2, 2, 1), workflow='scdm.ht_bands', num_bands=12))
    assert steps.count('scf') == 2 and 'cleaned folder' in report


def test_an_error_of_pw_is_quoted_and_not_repeated(builder_for, launch):
    overrides = {'scf': {'pw': {'parameters': {'SYSTEM': {'smearing': 'vigorous'}}}}}
    node, steps, _ = launch(builder_for(overrides=overrides), status=310)
    assert 'smearing vigorous unknown' in node.exit_message and steps.count('scf') == 1


def test_mixed_functionals_are_named(builder_for, launch, pseudo):
    from aiida import orm
    from ase.build import bulk

    builder = builder_for(orm.StructureData(ase=bulk('SiC', 'zincblende', a=4.36)))
    builder.scf.pw.pseudos = {'Si': pseudo('Si.pbe-rrkj.UPF'), 'C': pseudo('C.pz-rrkjus.UPF')}
    assert 'different functionals' in launch(builder, status=310)[0].exit_message
