"""The AiiDA profile and the local computer: make what is missing, and leave what exists as it is."""

import fcntl
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

with warnings.catch_warnings():
    warnings.filterwarnings('ignore', 'Creating AiiDA configuration folder')
    from aiida import orm
    from aiida.common.exceptions import ConfigurationError, NotExistent, UnreachableStorage
    from aiida.manage import Profile, configuration, get_manager
    from aiida.manage.configuration.settings import AiiDAConfigDir

from aiida_scdm.errors import InputError

PROFILE_NAME = 'scdm'
LOCALHOST = 'localhost'
JOB_POLL_INTERVAL = 0.5  # seconds; each poll starts `ps`


@contextmanager
def exclusive(name: str) -> Iterator[None]:
    """Keep other commands of this AiiDA installation out of the block, so that nothing is made twice."""
    with (AiiDAConfigDir.get() / f'scdm-{name}.lock').open('w') as handle:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def load_profile(name: str | None = None, *, create: bool = True) -> Profile:
    """Load the named or the default profile. Where there is none, make one that needs no service (SQLite, ZeroMQ)."""
    manager = get_manager()
    if name is None and (loaded := manager.get_profile()):
        return loaded
    try:
        with exclusive('profile'):
            config = configuration.get_config(create=True)
            if name is None and not config.profile_names and create:
                _create_profile()
        if (name or config.default_profile_name) not in config.profile_names:
            raise InputError(
                f'AiiDA has no {f"profile {name!r}" if name else "default profile"} in {config.dirpath}. '
                + (f'Pass --profile with one of: {", ".join(config.profile_names)}.' if config.profile_names else '')
                + ('' if config.profile_names else 'Check AIIDA_PATH, or start with `aiida-scdm run` or `submit`.')
            )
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
    config.set_default_profile(profile.name, overwrite=True)
    config.store()


def load_computer(label: str | None = None) -> orm.Computer:
    """Return a configured computer. Without a label it is this machine, which is registered if need be."""
    with exclusive('computer'):
        try:
            computer = orm.Computer.collection.get(label=label or LOCALHOST)
        except NotExistent:
            if label not in (None, LOCALHOST):
                known = ', '.join(computer.label for computer in orm.Computer.collection.all()) or 'none'
                raise InputError(
                    f'There is no computer {label!r} (known: {known}). Register it with `verdi computer setup`.'
                ) from None
            computer = _create_localhost()
    if not computer.is_configured:
        raise InputError(
            f'The computer {computer.label!r} is not configured for your AiiDA user. '
            f'Run `verdi computer configure {computer.transport_type}` on it.'
        )
    return computer


def _create_localhost() -> orm.Computer:
    computer = orm.Computer(
        label=LOCALHOST,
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
