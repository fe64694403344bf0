"""A campaign's counts, progress and failures, for the terminal."""

import re
import shlex
import time
from collections import Counter, defaultdict

import click
from aiida import orm
from tqdm import tqdm

from aiida_scdm.campaign.daemon import daemon_is_running
from aiida_scdm.campaign.feeder import active_feeder
from aiida_scdm.campaign.groups import Target, count_unfinished, entries_in, load_target
from aiida_scdm.campaign.records import STATES, Record, read_records
from aiida_scdm.cli.tables import table
from aiida_scdm.formats.text import printable
from aiida_scdm.launch.steps import current_step

_LISTED = 10


def overview(target: Target) -> str:
    records = read_records(target)
    counts = Counter(record.state for record in records)
    total = len(records) - counts['replaced']
    done = total - counts['waiting'] - counts['running']
    flagged = sum(record.state == 'finished' and bool(record.summary.get('flagged')) for record in records)
    remarks = {'finished': f'{flagged} flagged as above the tolerance' if flagged else '', 'replaced': 'by reruns'}
    lines = [f'{printable(target.label)}: {done} of {total} done ({100 * done // max(total, 1)}%)']
    lines.append(
        table([('', state, counts[state], remarks.get(state)) for state in STATES if counts[state]], '<<><')
        if records
        else ''
    )
    running = [record for record in records if record.state == 'running']
    if running:
        rows = [('', record.name, current_step(record.load_node())) for record in running[:_LISTED]]
        lines += ['Running:', table(rows, '<<<')]
    if failures := _by_cause(records):
        lines += ['Failures by cause:', *failures]
    if isinstance(target, orm.Group) and done < total and (advice := _why_stalled(target)):
        lines.append(advice)
    return '\n'.join(filter(None, lines))


def follow_campaign(name: str, wait: bool) -> None:
    """Say how to follow a campaign, or wait for its end and show it."""
    target = load_target(name)
    assert isinstance(target, orm.Group)
    if not wait:
        click.echo(f'Follow it with: aiida-scdm status {shlex.quote(name)}')
        return
    left, told = count_unfinished(target), None
    with tqdm(total=left, unit=' crystals', leave=False, disable=None) as bar:
        while left:
            start = time.monotonic()
            left = count_unfinished(target)
            bar.update(bar.total - left - bar.n)
            if (advice := _why_stalled(target) if left else None) != told and (told := advice):
                bar.write(advice)
            time.sleep(bool(left) * max(1, 50 * (time.monotonic() - start)))
    click.echo(overview(target))


def _why_stalled(group: orm.Group) -> str | None:
    if not daemon_is_running():
        return 'The daemon is not running. Run the same `aiida-scdm submit` again.'
    if entries_in(group, 'waiting').first() and not active_feeder(group):
        return 'Nothing is starting the waiting crystals. The same `aiida-scdm submit` takes the campaign up again.'
    return None


def _by_cause(records: list[Record]) -> list[str]:
    """Group by exit status, or by the words of the message without its file and numbers. Show one message of each."""
    groups = defaultdict(list)
    for record in records:
        if record.state in ('failed', 'refused'):
            words = re.sub(r'[-+.\d]+', '', str(record.cause).rpartition(record.name)[2])
            groups[record.state, record.exit_status or words].append(record)
    lines = []
    for (state, _), members in sorted(groups.items(), key=lambda item: -len(item[1])):
        status = f' with exit status {members[0].exit_status}' if members[0].exit_status else ''
        names = ', '.join(member.name for member in members[:_LISTED]) + ', ...' * (len(members) > _LISTED)
        lines += [printable(f'  {len(members)} {state}{status}: {names}'), printable(f'    {members[0].cause}')]
    return lines
