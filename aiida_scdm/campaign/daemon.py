"""Start AiiDA's daemon for a campaign, from an environment that need not be activated."""

import math
import os
import shutil
import time

from aiida import orm
from aiida.brokers.zeromq.broker import ZeromqBroker
from aiida.brokers.zeromq.service import ZeromqBrokerService
from aiida.engine.daemon import client as daemon_client
from aiida.engine.processes.control import play_processes
from aiida.manage import get_config, get_manager

from aiida_scdm.campaign.feeder import ensure_feeder
from aiida_scdm.campaign.groups import MAX_ACTIVE, active_runs, campaigns, count_unfinished
from aiida_scdm.errors import InputError, ScdmError
from aiida_scdm.launch.codes import script_folders
from aiida_scdm.launch.liveness import ACTIVE
from aiida_scdm.launch.profile import exclusive

# Two of our workchains, a restart workchain, its job, and one to spare. Without a free slot, all would wait for good.
_SLOTS_A_CRYSTAL = 5
_START_TIMEOUT = 120  # seconds
_PLAY_TIMEOUT = 30  # seconds for a worker to confirm that a paused job goes on


def check_broker() -> None:
    """Refuse a profile that cannot have a daemon."""
    if get_manager().get_broker() is None:
        raise InputError('This profile has no broker, so no daemon. Run `verdi profile configure-broker core.zeromq`.')


def daemon_is_running() -> bool:
    """Return whether the daemon lives. AiiDA's own flag stays set after a kill."""
    if get_manager().get_broker() is None:
        return False
    client = daemon_client.get_daemon_client()
    if not client.is_daemon_running:
        return False
    try:
        client.get_status(timeout=2)
    except daemon_client.DaemonException as error:
        return isinstance(error, daemon_client.DaemonTimeoutException)  # busy, and not dead
    return True


def keep_going(group: orm.Group) -> None:
    """See to it that the campaign's unfinished crystals run, with a daemon and a feeder."""
    if not count_unfinished(group):
        return
    manager = get_manager()
    slots = sum(
        _SLOTS_A_CRYSTAL * other.base.extras.get(MAX_ACTIVE) + 1 for other in filter(count_unfinished, campaigns())
    )
    ensure_daemon(math.ceil(slots / manager.get_option('daemon.worker_process_slots')))
    try:
        manager.reset_runner()  # a connection from before a restart of the daemon would swallow submissions
        manager.reset_broker()
        manager.get_runner()
    except ConnectionError as error:
        raise ScdmError(f'The broker cannot be reached: {error}. Start it, then submit again.') from error
    _play_paused_jobs(group)
    ensure_feeder(group)


def paused_jobs(group: orm.Group) -> list[orm.ProcessNode]:
    """Return the campaign's jobs that AiiDA has paused, since it could not reach their computer or write there."""
    filters = {'attributes.paused': True, 'attributes.process_state': {'in': ACTIVE}}
    jobs = orm.QueryBuilder().append(orm.CalcJobNode, filters=filters).all(flat=True)
    if not jobs:
        return []
    runs = set(active_runs(group))
    return [job for job in jobs if _outermost_caller(job).pk in runs]


def _outermost_caller(node: orm.ProcessNode) -> orm.ProcessNode:
    while node.caller is not None:
        node = node.caller
    return node


def _play_paused_jobs(group: orm.Group) -> None:
    jobs = paused_jobs(group)
    if jobs:
        play_processes(jobs, timeout=_PLAY_TIMEOUT)


def ensure_daemon(workers: int = 1) -> None:
    """Start the daemon, or add to its workers, so that it has at least so many."""
    check_broker()
    # AiiDA looks for `verdi` on the PATH when it is imported, and may find none, or one that lacks this plugin.
    daemon_client.VERDI_BIN = shutil.which('verdi', path=os.pathsep.join(script_folders())) or daemon_client.VERDI_BIN
    client = daemon_client.get_daemon_client()
    try:
        with exclusive('daemon'):
            if not daemon_is_running():
                workers = max(workers, get_manager().get_option('daemon.default_workers'))
                _forget_dead_broker()
                client.start_daemon(workers, timeout=_START_TIMEOUT)
                _await_broker()
            elif workers > 1:
                lacking = workers - client.get_number_of_workers()
                if lacking > 0:
                    client.increase_workers(lacking)
    except daemon_client.DaemonException as error:
        raise ScdmError(f'The daemon did not start: {error}\nSee `verdi status`, then submit again.') from error


def _forget_dead_broker() -> None:
    """A killed ZeroMQ broker leaves its address. A worker that is up before the new one would wait there for good."""
    broker = get_manager().get_broker()
    if isinstance(broker, ZeromqBroker) and not broker.check_service_reachable():
        folder = get_config().filepaths(daemon_client.get_daemon_client().profile)['broker_service']['dir']
        ZeromqBrokerService.FilepathLayout(folder).sockets_file.unlink(missing_ok=True)


def _await_broker() -> None:
    """ZeroMQ's broker starts with the daemon. On a busy machine that takes longer than AiiDA would wait for it."""
    broker = get_manager().get_broker()
    deadline = time.monotonic() + _START_TIMEOUT
    while isinstance(broker, ZeromqBroker) and not broker.check_service_reachable() and time.monotonic() < deadline:
        time.sleep(0.2)
