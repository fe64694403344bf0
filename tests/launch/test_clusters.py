"""Schedulers, large nodes and containers, as far as the scripts that they would get."""

import pytest
from clusters import build, job_files, make_cluster
from commands import PSEUDOS, REPOSITORY

RUN = ['run', REPOSITORY / 'examples/Si.cif', '--pseudos', PSEUDOS / 'Si.pz-vbc.UPF', '--ecutwfc', 12]


def pw_script(builder, folder):
    from aiida_quantumespresso.calculations.pw import PwCalculation

    from aiida_scdm.launch.inputs import mesh_node

    inputs = {name: builder.scf.pw[name] for name in ('code', 'parameters', 'pseudos')}
    inputs |= {'structure': builder.structure, 'kpoints': mesh_node([2, 2, 2])}
    return job_files(PwCalculation, inputs | {'metadata': {'options': dict(builder.scf.pw.metadata.options)}}, folder)


@pytest.mark.parametrize(
    ('scheduler', 'options', 'lines'),
    [
        ('core.sge', ['--cores', 8], ['#$ -pe mpi 8', '#$ -q short']),
        ('core.sge', ['--cores', 4, '--parallel-env', 'smp'], ['#$ -pe smp 4']),
        ('core.lsf', ['--cores', 8], ['#BSUB -n 8', '#BSUB -q short', 'span[hosts=1]']),
        ('core.slurm', [], ['--nodes=1', '--ntasks-per-node=128']),
        ('core.pbspro', ['--cores', 8], ['select=1:mpiprocs=8']),
    ],
)
def test_each_scheduler_takes_the_resources_of_all_jobs(codes, tmp_path, scheduler, options, lines):
    from aiida import orm

    from aiida_scdm.launch.recipe import Recipe
    from aiida_scdm.launch.resources import recipe_options
    from aiida_scdm.launch.setup import VersionCalculation

    computer = make_cluster(tmp_path.name, scheduler, codes, cores=128 if scheduler == 'core.slurm' else None)
    builder = build(*RUN, '--computer', computer.label, '--queue', 'short', *options)
    script = pw_script(builder, tmp_path)
    assert [line for line in lines if line not in script] == []
    for job in ('bloch', 'localize'):
        computer.get_scheduler().create_job_resource(**builder[job].metadata.options['resources'])

    # The job with which `setup` tries a program
    code = builder.scf.pw.code
    metadata = {'options': recipe_options(Recipe(cores=1, queue='short'), code)}
    (tmp_path / 'setup').mkdir()
    inputs = {'code': code, 'arguments': orm.List(), 'metadata': metadata}
    assert 'short' in job_files(VersionCalculation, inputs, tmp_path / 'setup')


def test_containers_are_found_and_must_see_the_scratch_folder(codes, tmp_path):
    from aiida import orm

    computer = make_cluster('boxes', 'core.slurm', {})

    def add(plugin, executable, engine):
        command = f'apptainer exec {engine} {{image_name}}'
        common = {'computer': computer, 'default_calc_job_plugin': plugin, 'filepath_executable': executable}
        orm.ContainerizedCode(command, 'programs.sif', label=f'{plugin} {len(engine)}', **common).store()

    add('quantumespresso.pw', '/opt/pw.x', '--bind $PWD')
    add('scdm.bloch', '/opt/aiida-scdm-job', '--bind $PWD')
    assert '--bind /scratch/boxes' in build(*RUN, '--computer', 'boxes')
    add('scdm.bloch', '/opt/aiida-scdm-job', '--bind /scratch')
    assert "'programs.sif' '/opt/pw.x'" in pw_script(build(*RUN, '--computer', 'boxes'), tmp_path)
