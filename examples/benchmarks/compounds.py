"""One campaign over a folder of real compounds, with no manual step: its errors, cost and storage.

    python compounds.py WORK CRYSTALS --pseudos FOLDER

It runs `balanced` with `--spin auto --validate`, and then reruns all with `--orbitals auto`. Given again, the command
goes on where it stopped.
"""

import argparse
import io
import os
import re
import subprocess
from pathlib import Path

import numpy as np
from measure import COMMAND, ONE_THREAD

CAMPAIGN = 'compounds'
KINDS = ('ht', 'wannier', 'tight_binding')
NUM_KPOINTS = 20
POLL_SECONDS = 5  # asking for the jobs' state every second would take a tenth of a core
PARTS = ('scdm', 'orbitals')


def call(program: str, *arguments: object) -> None:
    subprocess.run([COMMAND.with_name(program), *map(str, arguments)], check=True)


def time_all_jobs() -> None:
    """Have each job end by printing the CPU time of its programs."""
    from aiida_scdm.campaign import local_codes
    from aiida_scdm.launch.profile import load_profile

    load_profile()
    computer = local_codes(['pw'])['pw'].computer
    computer.set_append_text('times')
    computer.set_minimum_job_poll_interval(POLL_SECONDS)


def job_seconds(job) -> float:
    printed = job.outputs.retrieved.base.repository.get_object_content('_scheduler-stdout.txt')
    times = re.findall(r'(\d+)m([\d.]+)s', printed)
    return sum(60 * int(minutes) + float(seconds) for minutes, seconds in times)


def seconds_by_program(run) -> dict[str, float]:
    """Return the CPU time of a run's jobs, without the validation."""
    from aiida import orm

    seconds = {'pw.x': 0.0, 'ours': 0.0}
    for job in run.called_descendants:
        if not isinstance(job, orm.CalcJobNode):
            continue
        if not job.process_type.endswith('quantumespresso.pw'):
            seconds['ours'] += job_seconds(job)
        elif job.inputs.parameters['CONTROL']['calculation'] != 'bands':
            seconds['pw.x'] += job_seconds(job)
    return seconds


def stored_megabytes(run) -> float:
    """Return the size of the files that a run's steps made. The database stores equal files once."""
    from aiida.common import LinkType

    sizes = {}
    for process in run.called_descendants:
        for node in [process, *process.base.links.get_outgoing(link_type=LinkType.CREATE).all_nodes()]:
            repository = node.base.repository
            for folder, _, names in repository.walk():
                for name in names:
                    with repository.open(str(folder / name), 'rb') as file:
                        sizes[repository.get_object(str(folder / name)).key] = file.seek(0, io.SEEK_END)
    return sum(sizes.values()) / 1e6


def worker_seconds() -> float:
    """Return the CPU time of the daemon's workers, which run the workchains and the calculation functions."""
    import psutil
    from aiida.engine.daemon.client import get_daemon_client

    workers = get_daemon_client().get_worker_info()['info'].values()
    return sum(sum(psutil.Process(worker['pid']).cpu_times()[:2]) for worker in workers)


def print_table(part: str) -> None:
    from aiida_scdm.campaign import Selection, query_campaign

    print('| Crystal | Spin | Mesh of the nscf, the functions | Functions | Gap (eV) ', end='')
    print('| `ht` | `wannier` | `tight_binding` | Estimates of the three | CPU (s): pw.x, our jobs | Stored (MB) |')
    print('| --- ' * 11 + '|')
    figures = []
    for record in query_campaign(CAMPAIGN, Selection(states=['finished', 'replaced', 'failed', 'refused'])):
        is_rerun = record.previous is not None
        if is_rerun != (part == 'orbitals'):
            continue
        summary = record.summary
        if not summary:
            print(f'| {record.name} | {record.cause} |')
            continue
        run = record.load_node()
        errors = [summary['eta'][kind] for kind in KINDS]
        seconds = seconds_by_program(run)
        figures.append([*errors, sum(seconds.values()), stored_megabytes(run)])
        gap = summary['properties']['gap']
        cells = [
            summary['formula'] + ' (flagged)' * summary['flagged'],
            summary['spin'],
            ', '.join('×'.join(map(str, summary[name])) for name in ('nscf_mesh', 'mesh')),
            summary['num_wann'],
            f'{gap:.3f}' if gap else '',
            *(f'{error:.2f}' for error in errors),
            ', '.join(f'{summary["eta_estimate"][kind]:.2f}' for kind in KINDS),
            ', '.join(f'{value:.0f}' for value in seconds.values()),
            f'{figures[-1][-1]:.0f}',
        ]
        print('|', ' | '.join(map(str, cells)), '|')
    for name, combine in (('Median', np.median), ('Mean', np.mean), ('Largest', np.max)):
        values = combine(figures, axis=0)
        print('| **{}** | | | | | {:.2f} | {:.2f} | {:.2f} | | {:.0f} | {:.0f} |'.format(name, *values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('crystals', type=Path)
    parser.add_argument('--pseudos', type=Path, required=True)
    parser.add_argument('--part', choices=PARTS, help='do only this part')
    parser.add_argument('--tables', action='store_true', help='run nothing, and print what has finished')
    arguments = parser.parse_args()

    work = arguments.work.resolve()
    (work / '.aiida').mkdir(parents=True, exist_ok=True)
    os.environ.update(ONE_THREAD, AIIDA_PATH=str(work))  # before AiiDA is imported
    kpoints = work / 'kpoints.txt'
    np.savetxt(kpoints, np.random.default_rng(0).random((NUM_KPOINTS, 3)))
    time_all_jobs()

    options = ['--pseudos', arguments.pseudos, '--spin', 'auto', '--validate', '--kpoints', kpoints]
    commands = {
        'scdm': ['submit', arguments.crystals, '--campaign', CAMPAIGN, *options],
        'orbitals': ['rerun', CAMPAIGN, '--orbitals', 'auto'],
    }
    for part in PARTS:
        if arguments.part not in (None, part):
            continue
        if not arguments.tables:
            try:
                call('aiida-scdm', *commands[part], '--wait')
                print(f"The daemon's workers took {worker_seconds():.0f} s of CPU.")
            finally:
                call('verdi', 'daemon', 'stop')
        print_table(part)


if __name__ == '__main__':
    main()
