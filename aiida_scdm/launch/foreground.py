"""Run workchains in this process, with no broker and no waits between their steps."""

import asyncio
import signal
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import kiwipy
import plumpy
import psutil
from aiida import orm
from aiida.engine import JobManager, ProcessBuilder, Runner
from aiida.manage import get_manager

from aiida_scdm.errors import InputError
from aiida_scdm.launch.profile import is_this_machine

_BACKUP_POLL_INTERVAL = 5  # seconds; a parent hears of its child's end from the communicator
_WATCH_INTERVAL = 0.05
_KILL_TIMEOUT = 60
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _NoCheckpoints(plumpy.InMemoryPersister):
    """Nothing continues a foreground run from a checkpoint, and writing them costs more than most steps do."""

    def save_checkpoint(self, process: plumpy.Process, tag: str | None = None) -> None:
        pass


class _Messages(kiwipy.LocalCommunicator):
    """Carries state changes and kill requests within this process."""

    def rpc_send(self, recipient_id: Any, msg: Any) -> Any:
        return super().rpc_send(str(recipient_id), msg)  # processes listen under their PK as text

    def broadcast_send(self, body: Any, sender: Any = None, subject: Any = None, correlation_id: Any = None) -> bool:
        for subscriber in list(self._broadcast_subscribers.values()):
            subscriber(self, body, sender, subject, correlation_id)  # plumpy takes them by position only
        return True


class _LocalJobs(JobManager):
    """Watches a local job's process. Polling the scheduler would start a shell and write to the database each time."""

    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[asyncio.Future[Any]]:
        if not is_this_machine(authinfo.computer):
            with super().request_job_info_update(authinfo, job_id) as request:
                yield request
            return
        # Its result, None, tells AiiDA that the job is done.
        watch = asyncio.ensure_future(_until_gone(int(str(job_id))))
        try:
            yield watch
        finally:
            watch.cancel()


async def _until_gone(pid: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while process.status() != psutil.STATUS_ZOMBIE:
            await asyncio.sleep(_WATCH_INTERVAL)


async def _until_ended(nodes: Mapping[int, orm.ProcessNode]) -> None:
    """A killed workchain ends before its jobs are cancelled."""
    deadline = time.monotonic() + _KILL_TIMEOUT
    while time.monotonic() < deadline and not all(node.is_terminated for node in nodes.values()):
        await asyncio.sleep(_WATCH_INTERVAL)


class _ForegroundRunner(Runner):
    def __init__(self) -> None:
        self.messages = _Messages()  # unlike `communicator`, it delivers at once
        super().__init__(_BACKUP_POLL_INTERVAL, communicator=self.messages, persister=_NoCheckpoints())

    @cached_property
    def job_manager(self) -> JobManager:
        return _LocalJobs(self.transport)


def use_foreground_runner() -> Runner:
    """Make the current runner one that depends neither on the profile's broker nor on its poll intervals."""
    get_manager().reset_runner()  # it closes the event loop, so it comes before the new runner takes one
    runner = _ForegroundRunner()
    get_manager().set_runner(runner)
    return runner


def run_here(
    builder: ProcessBuilder,
    extras: Mapping[str, Any],
    groups: Sequence[orm.Group],
    on_start: Callable[[orm.ProcessNode], None],
) -> orm.ProcessNode:
    """Run a workchain to its end with the foreground runner, and return its node however it ended.

    `on_start` gets the workchain, then each process below it. Ctrl-C kills them all.
    """
    runner = get_manager().get_runner()
    started: dict[int, Any] = {}
    assert isinstance(runner, _ForegroundRunner)
    try:
        process = runner.instantiate_process(builder)
    except ValueError as error:
        raise InputError(str(error).removeprefix('Error occurred validating port ')) from error
    process.node.base.extras.set_many(dict(extras))
    for group in groups:
        group.add_nodes(process.node)

    def notice(_: Any, body: Any, sender: int, subject: str, correlation_id: Any) -> None:
        if sender not in started:
            started[sender] = orm.load_node(sender)
            on_start(started[sender])

    notice(None, None, process.pid, '', None)
    subscriber = runner.messages.add_broadcast_subscriber(notice)
    handlers = {
        number: signal.signal(number, lambda *_: runner.loop.call_soon_threadsafe(process.kill, 'Interrupted'))
        for number in _SIGNALS
    }
    try:
        process.execute()
    except Exception:
        if not process.node.is_terminated:
            raise
        runner.loop.set_exception_handler(lambda *_: None)  # a cancelled job leaves its interruption unread
        runner.run_until_complete(runner.loop.create_task(_until_ended(started)))
    finally:
        runner.messages.remove_broadcast_subscriber(subscriber)
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return process.node
