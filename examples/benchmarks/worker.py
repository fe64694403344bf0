"""CPU time of the daemon's worker for a tiny crystal, in this installation and in others.

python examples/benchmarks/worker.py /path/to/another/.venv

Each installation gets a new profile and a daemon of its own. They all run at the same time, so under the same load. The
first crystal is not counted, since the worker imports its plugins then.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PSEUDO = '/usr/share/espresso/pseudo/Si.pz-vbc.UPF'


def seconds_a_crystal(count: int) -> float:
    """Submit crystals to the running daemon one after another, and return its worker's mean CPU time."""
    import psutil
    from aiida import engine, load_profile, orm
    from aiida.engine.daemon.client import get_daemon_client
    from aiida.plugins import DataFactory, WorkflowFactory
    from ase.build import bulk

    from aiida_scdm.campaign import local_codes

    load_profile()
    overrides = {
        'pseudos': {'Si': DataFactory('pseudo.upf').get_or_create(PSEUDO).store()},
        'cutoffs': {'ecutwfc': 10.0},
        'parameters': {'kpoints_distance': 0.7, 'tolerance': 1e4},
        'clean_workdir': True,
    }
    options = {'resources': {'num_machines': 1, 'num_mpiprocs_per_machine': 1}, 'withmpi': False}
    (pid,) = get_daemon_client().get_worker_info()['info']
    totals = []
    for number in range(count + 1):
        structure = orm.StructureData(ase=bulk('Si', a=5.43 + 0.01 * number))
        builder = WorkflowFactory('scdm.wannierize').get_builder_from_protocol(
            local_codes(), structure, 'fast', overrides, options=options
        )
        node = engine.submit(builder)
        while not node.is_terminated:
            time.sleep(1)
        if not node.is_finished_ok:
            raise SystemExit(f'The run failed: {node.exit_message or node.exception}')
        times = psutil.Process(int(pid)).cpu_times()
        totals.append(times.user + times.system)
    return (totals[-1] - totals[0]) / count


def measure(installation: Path, count: int) -> float:
    """Run `seconds_a_crystal` in a virtual environment, with a new profile and its daemon."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, '.aiida').mkdir()
        scripts = installation / 'bin'
        environment = os.environ | {'AIIDA_PATH': folder, 'PATH': f'{scripts}{os.pathsep}{os.environ["PATH"]}'}
        environment |= {'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1'}

        def call(script: str, *arguments: str) -> str:
            command = [scripts / script, *arguments]
            done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True)
            return done.stdout

        call('python', '-c', 'from aiida_scdm.launch.profile import load_profile; load_profile()')
        try:
            call('python', '-c', _START_DAEMON)
            return float(call('python', str(Path(__file__).resolve()), '--inside', f'--count={count}').split()[-1])
        finally:
            call('verdi', 'daemon', 'stop', '--timeout', '60')


_START_DAEMON = """
import aiida
from aiida_scdm.campaign.daemon import ensure_daemon
aiida.load_profile()
ensure_daemon()
"""

if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('others', nargs='*', type=Path, help='virtual environments with other versions')
    parser.add_argument('--count', type=int, default=2, help='crystals to average over')
    parser.add_argument('--inside', action='store_true', help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.inside:
        print(seconds_a_crystal(given.count))
    else:
        installations = [Path(sys.executable).parent.parent, *(path.resolve() for path in given.others)]
        with ThreadPoolExecutor() as pool:
            results = list(pool.map(lambda installation: measure(installation, given.count), installations))
        for installation, seconds in zip(installations, results, strict=True):
            print(f'{installation}: {seconds:.1f} s a crystal, {seconds / results[-1]:.2f} of the last')
