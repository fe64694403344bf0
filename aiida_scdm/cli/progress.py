"""Run a workchain in the foreground, show its steps, and end with its result."""

import asyncio
import contextlib
import io
import logging
import re
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessBuilder
from aiida.manage import get_manager

from aiida_scdm.campaign.records import failure_cause
from aiida_scdm.cli.tables import result_table
from aiida_scdm.errors import InputError, ScdmError
from aiida_scdm.launch.foreground import run_here
from aiida_scdm.launch.steps import job_progress, step_name

_QUIET_INTERVAL = 30  # seconds between lines of progress, where the output is no terminal


def run_and_write(
    builder: ProcessBuilder, extras: Mapping[str, Any], out: Path | None, groups: Sequence[orm.Group] = ()
) -> None:
    from aiida_scdm.launch.results import summary_of, write_result

    # The parser of pw.x prints tracebacks for lines that it skips, as with every hybrid functional. What matters of
    # a run is in its nodes and their logs.
    with _Progress() as progress, contextlib.redirect_stderr(io.StringIO()):
        node = run_here(builder, extras, groups, progress.follow)
    if not (node.is_finished and 'summary' in node.outputs):
        if node.is_killed:
            raise ScdmError(f'The run was interrupted. `aiida-scdm rerun {node.pk}` takes it up again.')
        cause = failure_cause(node.base.attributes.get('process_state'), node.exit_message, node.exception)
        raise ScdmError(f'{cause}\n`aiida-scdm rerun {node.pk}` with other options keeps the steps that succeeded.')
    try:
        summary = write_result(node, out) if out else summary_of(node)
    except InputError as error:
        raise InputError(
            f'{error}\nThe result is stored: `aiida-scdm export {node.pk} --out FOLDER` writes it.'
        ) from error
    click.echo('\n' + result_table(summary, node.pk, out))
    for warning in node.outputs.summary['warnings']:
        click.secho(f'Warning: {warning}', fg='yellow', err=True)
    if summary.get('flagged'):
        click.secho(
            'Warning: this result is flagged. Its error is above the tolerance.', fg='yellow', bold=True, err=True
        )


class _Progress(logging.Handler):
    """Takes the place of AiiDA's log on the console, and adds the steps and the progress of the running job."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._last_line = time.monotonic()
        self._root: orm.ProcessNode | None = None
        self._job: orm.CalcJobNode | None = None
        self._live = sys.stdout.isatty()
        self._loggers = [logging.getLogger(name) for name in ('aiida', 'plumpy')]

    def __enter__(self) -> '_Progress':
        self._saved = [logger.handlers for logger in self._loggers]
        for logger in self._loggers:
            logger.handlers = [
                *(old for old in logger.handlers if not isinstance(old, logging.StreamHandler) and old.name != 'cli'),
                self,
            ]
        runner = get_manager().get_runner()
        self._timer = runner.loop.call_later(1, self._tick, runner.loop)
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        click.echo('\r\033[K' * self._live, nl=False)
        for logger, handlers in zip(self._loggers, self._saved, strict=True):
            logger.handlers = handlers

    def follow(self, node: orm.ProcessNode) -> None:
        """Note a process that has started."""
        if self._root is None:
            self._root = node
        elif isinstance(node, orm.CalcJobNode):
            self._job = node
        if node.base.links.get_incoming(link_type=(LinkType.CALL_CALC, LinkType.CALL_WORK)).all_nodes() == [self._root]:
            self._print(step_name(node))

    def emit(self, record: logging.LogRecord) -> None:
        # Of the workchains below ours, only the remedies matter. The rest is in `verdi process report`.
        if report := re.fullmatch(r'\[(\d+)\|\w+\|\w+\]: (.*)', record.getMessage(), re.S):
            ours = self._root and int(report[1]) == self._root.pk and ': launched ' not in report[2]
            if ours or report[2].startswith('Action taken'):
                self._print(f'  {report[2]}')
        elif record.levelno >= logging.WARNING and 'attempt' in record.getMessage():
            self._print(f'  {record.getMessage().splitlines()[0]}')

    def _tick(self, loop: asyncio.AbstractEventLoop) -> None:
        self._timer = loop.call_later(1, self._tick, loop)
        due = self._live or time.monotonic() - self._last_line > _QUIET_INTERVAL
        if due and self._job and not self._job.is_terminated:
            self._print(f'  {job_progress(self._job)}'[:68], passing=self._live)

    def _print(self, text: str, passing: bool = False) -> None:
        self._last_line = time.monotonic()
        minutes, seconds = divmod(round(self._last_line - self._start), 60)
        click.echo('\r\033[K' * self._live + f'{minutes:3d}:{seconds:02d}  {text}', nl=not passing)
