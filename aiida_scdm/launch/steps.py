"""Where a running workchain stands, in a few words."""

import os
import re
from pathlib import Path

from aiida import orm
from aiida.common import LinkType

_CALLS = (LinkType.CALL_CALC, LinkType.CALL_WORK)
_TAIL = 20_000  # bytes
_PW_PROGRESS = {
    r'Computing kpt #:\s*(\d+)\s+of\s+(\d+)': 'k-point {} of {}',
    r'iteration #\s*(\d+)': 'iteration {}',
}


def step_name(node: orm.ProcessNode) -> str:
    """Return the label under which the node's caller started it."""
    label = node.base.links.get_incoming(link_type=_CALLS).one().link_label
    return str(node.process_label) if label == 'CALL' else label


def current_step(node: orm.ProcessNode) -> str:
    if not (children := node.called):
        return 'starting'
    step = leaf = max(children, key=lambda child: child.ctime)
    while children := leaf.called:
        leaf = max(children, key=lambda child: child.ctime)
    if leaf.paused:
        return f'{step_name(step)}: paused; see `verdi process report {leaf.pk}`, then `verdi process play --all`'
    if isinstance(leaf, orm.CalcJobNode) and not leaf.is_terminated:
        return f'{step_name(step)}: {job_progress(leaf)}'
    return step_name(step)


def job_progress(node: orm.CalcJobNode) -> str:
    """Return what a job's output last said, where it can be read here, and else the scheduler's state."""
    state = node.get_scheduler_state()
    fallback = state.value if state else 'running'
    folder, name = node.get_remote_workdir(), node.get_option('output_filename')
    if not (folder and name and node.computer and node.computer.transport_type == 'core.local'):
        return fallback
    try:
        with Path(folder, name).open('rb') as output:
            output.seek(max(0, output.seek(0, os.SEEK_END) - _TAIL))
            tail = output.read().decode(errors='replace').strip()
    except OSError:
        return fallback
    for pattern, text in _PW_PROGRESS.items():
        if found := list(re.finditer(pattern, tail)):
            return text.format(*found[-1].groups())
    return tail.splitlines()[-1].strip() if tail and 'scdm.' in str(node.process_type) else fallback
