"""A campaign's counts, progress and failures, for the terminal."""

import re
import shlex
import time
from collections import Counter, defaultdict

import click
from aiida import orm
from tqdm import tqdm

from aiida_scdm.campaign.daemon import daemon_is_running, paused_jobs
from aiida_scdm.campaign.feeder import active_feeder
from aiida_scdm.campaign.groups import Target, active_runs, count_unfinished, entries_in, load_target
from aiida_scdm.campaign.records import STATES, Record, read_records
from aiida_scdm.cli.tables import table
from aiida_scdm.cli.words import first_names
from aiida_scdm.errors import ScdmError
from aiida_scdm.formats.text import printable
from aiida_scdm.launch.steps import current_step, pause_cause

_LISTED = 10  # names in one list
_BUSY_SHARE = 0.02  # of the time that a wait may spend on its queries


def overview(target: Target) -> str:
    """Return what `status` prints for a campaign or a run."""
    records = read_records(target)
    counts = Counter(record.state for record in records)
    total = len(records) - counts['replaced']
    done = total - counts['waiting'] - counts['running']
    lines = [f'{printable(target.label)}: {done} of {total} done ({100 * done // max(total, 1)}%)']
    if records:
        lines.append(_count_table(records))
    running = [record for record in records if record.state == 'running']
    if running:
        rows = [('', record.name, current_step(record.load_node())) for record in running[:_LISTED]]
        lines += ['Running:', table(rows, '<<<')]
    failures = _by_cause(records)
    if failures:
        lines += ['Failures by cause:', *failures]
    if isinstance(target, orm.Group) and done < total:
        lines.append(_why_stalled(target))
    return '\n'.join(filter(None, lines))


def follow_campaign(name: str, wait: bool) -> None:
    """Say how to follow a campaign, or wait for its end and show it."""
    group = load_target(name)
    assert isinstance(group, orm.Group)
    if not wait:
        click.echo(f'Follow it with: aiida-scdm status {shlex.quote(name)}')
        return
    _wait_for(group)
    click.echo(overview(group))


def _wait_for(group: orm.Group) -> None:
    last_advice = ''
    with tqdm(total=count_unfinished(group), unit=' crystals', leave=False, disable=None) as bar:
        while True:
            start = time.monotonic()
            left = count_unfinished(group)
            if not left:
                return
            bar.update(bar.total - left - bar.n)
            advice = _why_stalled(group)
            paused = paused_jobs(group)
            if paused and len(paused) >= len(active_runs(group)):
                raise ScdmError(f'{pause_cause(paused[0])}\n{advice}')
            if advice and advice != last_advice:
                bar.write(advice)
            last_advice = advice
            time.sleep(max(1, (time.monotonic() - start) / _BUSY_SHARE))


def _count_table(records: list[Record]) -> str:
    counts = Counter(record.state for record in records)
    remarks = {'replaced': 'by reruns'}
    flagged = sum(record.flagged for record in records)
    if flagged:
        remarks['finished'] = f'{flagged} flagged as above the tolerance'
    return table([('', state, counts[state], remarks.get(state)) for state in STATES if counts[state]], '<<><')


def _why_stalled(group: orm.Group) -> str:
    """Return what keeps an unfinished campaign from going on, or nothing."""
    if not daemon_is_running():
        return 'The daemon is not running. Run the same `aiida-scdm submit` again.'
    if paused_jobs(group):
        return 'Jobs are paused. Once the cause is mended, the same `aiida-scdm submit` continues them.'
    if entries_in(group, 'waiting').first() and not active_feeder(group):
        return 'Nothing is starting the waiting crystals. The same `aiida-scdm submit` takes the campaign up again.'
    return ''


def _by_cause(records: list[Record]) -> list[str]:
    """Group by exit status, or by the words of the message without its file and numbers. Show one message of each."""
    groups = defaultdict(list)
    for record in records:
        if record.state in ('failed', 'refused'):
            words = re.sub(r'[-+.\d]+', '', str(record.cause).rpartition(record.name)[2])
            groups[record.state, record.exit_status or words].append(record)
    lines = []
    for members in sorted(groups.values(), key=len, reverse=True):
        first = members[0]
        heading = f'{len(members)} {first.state}'
        if first.exit_status:
            heading += f' with exit status {first.exit_status}'
        names = first_names([member.name for member in members], _LISTED)
        lines += [printable(f'  {heading}: {names}'), printable(f'    {first.cause}')]
    return lines
