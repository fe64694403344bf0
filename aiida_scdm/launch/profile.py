"""The AiiDA profile and the local computer: make what is missing, and leave what exists as it is."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aiida import orm
from aiida.common.exceptions import ConfigurationError, UnreachableStorage
from aiida.manage import Profile, configuration, get_manager
from aiida.manage.configuration.settings import AiiDAConfigDir

from aiida_scdm.errors import InputError

PROFILE_NAME = 'scdm'
LOCALHOST = 'localhost'
JOB_POLL_INTERVAL = 1  # seconds; each poll starts `ps`


@contextmanager
def exclusive(name: str) -> Iterator[None]:
    """Keep other commands of this AiiDA installation out of the block, so that nothing is made twice."""
    with (AiiDAConfigDir.get() / f'scdm-{name}.lock').open('w') as handle:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def load_profile(name: str | None = None, *, create: bool = True) -> Profile:
    """Load the named or the default profile. Where there is none, make one that needs no service (SQLite, ZeroMQ)."""
    manager = get_manager()
    loaded = manager.get_profile()
    if name is None and loaded:
        return loaded
    try:
        with exclusive('profile'):
            config = configuration.get_config(create=True)
            if name is None and not config.profile_names and create:
                _create_profile()
        if (name or config.default_profile_name) not in config.profile_names:
            wanted = 'default profile'
            if name:
                wanted = f'profile {name!r}'
            remedy = 'Check AIIDA_PATH, or start with `aiida-scdm run` or `submit`.'
            if config.profile_names:
                remedy = f'Pass --profile with one of: {", ".join(config.profile_names)}.'
            raise InputError(f'AiiDA has no {wanted} in {config.dirpath}. {remedy}')
        profile = manager.load_profile(name, allow_switch=True)
        manager.get_profile_storage()
    except (ConfigurationError, UnreachableStorage) as error:
        raise InputError(f'The AiiDA profile cannot be opened: {error}\n`verdi status` tells more.') from error
    return profile


def _create_profile() -> None:
    from aiida.plugins import BrokerFactory

    config = configuration.get_config()
    profile = configuration.create_profile(
        config,
        name=PROFILE_NAME,
        email=config.get_option('autofill.user.email') or 'aiida@localhost',
        storage_backend='core.sqlite_dos',
        storage_config={},
        broker_backend='core.zeromq',
        broker_config=BrokerFactory('core.zeromq').get_default_config(),
    )
    config.set_option('runner.poll.interval', 1, scope=profile.name)
    config.set_option('daemon.timeout', 20, scope=profile.name)  # AiiDA's 2 s is too short with all cores busy
    config.set_default_profile(profile.name, overwrite=True)
    config.store()


def load_computer(label: str | None = None) -> orm.Computer:
    """Return a configured computer. Without a label it is this machine, which is registered if need be."""
    with exclusive('computer'):
        known = {computer.label: computer for computer in orm.Computer.collection.all()}
        if label is None or (label == LOCALHOST and label not in known):
            # An imported archive may have brought the `localhost` of another machine.
            labels = [LOCALHOST, *(f'{LOCALHOST}-{number}' for number in range(2, len(known) + 2))]
            label = next(name for name in labels if name not in known or known[name].is_configured)
            return known.get(label) or _create_localhost(label)
    if label not in known:
        raise InputError(
            f'There is no computer {label!r} (known: {", ".join(known) or "none"}). '
            'Register it with `verdi computer setup`.'
        )
    if not known[label].is_configured:
        raise InputError(
            f'The computer {label!r} is not configured for your AiiDA user. '
            f'Run `verdi computer configure {known[label].transport_type}` on it.'
        )
    return known[label]


def _create_localhost(label: str) -> orm.Computer:
    computer = orm.Computer(
        label=label,
        hostname='localhost',
        description='This machine, registered by aiida-scdm',
        transport_type='core.local',
        scheduler_type='core.direct',
        workdir=str(Path(configuration.get_config().dirpath) / 'scratch' / load_profile().name),
    )
    computer.set_minimum_job_poll_interval(JOB_POLL_INTERVAL)
    computer.set_default_mpiprocs_per_machine(1)
    computer.store().configure(safe_interval=0, use_login_shell=False)
    return computer


def is_this_machine(computer: orm.Computer) -> bool:
    """Return whether jobs start here at once, with no queue."""
    return computer.transport_type == 'core.local' and computer.scheduler_type == 'core.direct'
