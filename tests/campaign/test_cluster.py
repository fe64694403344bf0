"""A campaign on the production stack: PostgreSQL, RabbitMQ, SSH and Slurm. `make test-cluster` runs it."""

import json
import os
import runpy
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from commands import PSEUDOS, SCRIPTS, Installation, write_silicon

pytestmark = pytest.mark.skipif(not os.environ.get('SCDM_TEST_CLUSTER'), reason='run it with `make test-cluster`')


@pytest.fixture
def cluster():
    services = runpy.run_path(Path(__file__).with_name('cluster_services.py'))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix='scdm-cluster-')))
        folder.chmod(0o711)  # for PostgreSQL's user
        database, broker = (services[f'start_{name}'](stack, folder) for name in ('postgres', 'rabbitmq'))
        home = services['start_ssh'](stack, folder, services['start_slurm'](stack, folder))
        user = Installation(home)
        user.environment['HOME'] = str(home)
        user.call(
            'verdi', 'profile', 'setup', 'core.psql_dos', '-n', '--profile-name=production', '--email=aiida@localhost',
            '--first-name=A', '--last-name=B', '--institution=C', '--broker=none', f'--repository-uri=file://{home}/repository',
            *(f'--database-{name}={value}' for name, value in database.items()),
        )  # fmt: skip
        user.call(
            'verdi',
            'profile',
            'configure-broker',
            'core.rabbitmq',
            '-n',
            *(f'--broker-{name}={value}' for name, value in broker.items()),
        )
        user.call('verdi', 'config', 'set', 'warnings.rabbitmq_version', 'false')
        user.call(
            'verdi', 'computer', 'setup', '-n', '--label=cluster', '--hostname=cluster', '--transport=core.ssh_async',
            '--scheduler=core.slurm', f'--work-dir={folder}/scratch', '--mpiprocs-per-machine=2',
            '--mpirun-command=mpirun --allow-run-as-root --oversubscribe --bind-to none -np {tot_num_mpiprocs}',
        )  # fmt: skip
        user.call(
            'verdi',
            'computer',
            'configure',
            'core.ssh_async',
            'cluster',
            '-n',
            '--safe-interval=0',
            '--no-use-login-shell',
        )
        user.python("load_computer('cluster').set_minimum_job_poll_interval(1)")
        stack.callback(user.stop_daemon)
        yield user, folder / 'scratch'


def test_a_campaign_runs_on_a_cluster(cluster):
    user, scratch = cluster
    checked = user.scdm(
        'setup', 'cluster', '--job', SCRIPTS / 'aiida-scdm-job', '--prepend-text', 'export OMP_NUM_THREADS=1'
    )
    assert checked.stdout.count('runs, as the code') == 5

    write_silicon(user.folder / 'crystals' / "it's $(touch x).xsf")
    options = ['--pseudos', PSEUDOS / 'Si.pz-vbc.UPF', '--ecutwfc', 12, '--mesh', 3, 3, 3, '--tolerance', 10000]
    remote = ['--computer', 'cluster', '--queue', 'short', '--walltime', 0.2, '--wait']
    user.scdm('submit', 'crystals', '--campaign', 'native', *options, *remote)
    user.scdm('submit', 'crystals', '--campaign', 'standard', '--route', 'standard', *options, *remote)
    (native,), (standard,) = user.report('native'), user.report('standard')
    assert (native['state'], standard['state']) == ('finished', 'finished'), (native['cause'], standard['cause'])
    assert list(scratch.rglob('_aiidasubmit.sh')) and not list(scratch.rglob('wfc*'))

    user.scdm('run', "crystals/it's $(touch x).xsf", *options, '--cores', 1, '--out', 'local')
    user.scdm('rerun', 'native', '--mu', 8, '--sigma', 3, '--wait')
    (rerun,) = user.report('native')
    assert (rerun['state'], rerun['sigma'], rerun['previous']) == ('finished', 3, native['uuid'])
    assert native['spread'] == pytest.approx(
        json.loads((user.folder / 'local/summary.json').read_text())['spread'], rel=0.01
    )
