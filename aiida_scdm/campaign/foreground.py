"""Run workchains in this process, with no broker and no waits between their steps."""

import kiwipy
import plumpy
from aiida.engine import Runner
from aiida.manage import get_manager

_BACKUP_POLL_INTERVAL = 5  # seconds; a parent hears of its child's end from the communicator


class _NoCheckpoints(plumpy.InMemoryPersister):
    """Nothing continues a foreground run from a checkpoint, and writing them costs more than most steps do."""

    def save_checkpoint(self, process: plumpy.Process, tag: str | None = None) -> None:
        pass


def use_foreground_runner() -> Runner:
    """Make `aiida.engine.run` and calcfunctions independent of the profile's broker and poll interval."""
    runner = Runner(_BACKUP_POLL_INTERVAL, communicator=kiwipy.LocalCommunicator(), persister=_NoCheckpoints())
    get_manager().set_runner(runner)
    return runner
