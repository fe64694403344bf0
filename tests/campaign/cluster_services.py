"""PostgreSQL, RabbitMQ, SSH and a one-node Slurm on 127.0.0.1, with all their files in one folder.

Slurm runs without authentication here. That is for a test alone.
"""

import getpass
import ipaddress
import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

HOST = '127.0.0.1'
USER = getpass.getuser()


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@contextmanager
def service(folder, name, command, port, host=HOST, **options):
    """Run a server in the foreground until the block ends, and wait until it listens."""
    log = folder / f'{name}.log'
    with log.open('w') as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=folder,
            start_new_session=True,
            **options,
        )
    try:
        deadline = time.monotonic() + 180
        while True:
            assert process.poll() is None and time.monotonic() < deadline, f'{name} did not start:\n{log.read_text()}'
            with suppress(OSError), socket.create_connection((host, port), timeout=1):
                break
            time.sleep(0.3)
        yield
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGINT if name == 'postgres' else signal.SIGTERM)
            process.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def start_postgres(stack: ExitStack, folder: Path):
    """Return the storage settings of a profile."""
    programs = max(Path('/usr/lib/postgresql').glob('*/bin'), key=lambda path: float(path.parent.name))
    home, port, password = folder / 'postgres', free_port(), secrets.token_hex(12)
    home.mkdir(0o700)
    (home / 'password').write_text(password)
    owner = {'user': 'postgres', 'group': 'postgres'} if os.geteuid() == 0 else {}  # it refuses to run as root
    for path in (home, home / 'password') if owner else ():
        shutil.chown(path, **owner)
    initdb = [
        programs / 'initdb',
        '-D',
        'data',
        '-U',
        'aiida',
        '-A',
        'scram-sha-256',
        '--pwfile=password',
        '-E',
        'UTF8',
        '--no-locale',
    ]
    subprocess.run(initdb, cwd=home, check=True, capture_output=True, **owner)
    stack.enter_context(
        service(
            folder,
            'postgres',
            [programs / 'postgres', '-D', home / 'data', '-h', HOST, '-p', port, '-k', ''],
            port,
            **owner,
        )
    )
    while subprocess.run([programs / 'pg_isready', '-q', '-h', HOST, '-p', str(port)]).returncode == 1:
        time.sleep(0.2)
    return {'hostname': HOST, 'port': port, 'username': 'aiida', 'password': password, 'name': 'postgres'}


def start_rabbitmq(stack: ExitStack, folder: Path):
    """Return the broker settings of a profile."""
    home, port, mapper_port, password = folder / 'rabbitmq', free_port(), free_port(), secrets.token_hex(12)
    home.mkdir(0o700)
    (home / 'rabbitmq.conf').write_text(
        f'listeners.tcp.1 = {HOST}:{port}\ndistribution.listener.interface = {HOST}\n'
        f'default_user = aiida\ndefault_pass = {password}\nconsumer_timeout = 36000000000\n'
    )
    environment = {
        'PATH': os.environ['PATH'],
        'HOME': home,
        'ERL_EPMD_ADDRESS': HOST,
        'ERL_EPMD_PORT': mapper_port,
        'RABBITMQ_NODENAME': 'scdm@localhost',
        'RABBITMQ_DIST_PORT': free_port(),
        'RABBITMQ_CONFIG_FILE': home / 'rabbitmq.conf',
        'RABBITMQ_CONF_ENV_FILE': home / 'none',
        'RABBITMQ_MNESIA_BASE': home / 'data',
        'RABBITMQ_LOG_BASE': home / 'log',
        'RABBITMQ_ENABLED_PLUGINS_FILE': home / 'plugins',
    }
    environment = {name: str(value) for name, value in environment.items()}
    stack.enter_context(service(folder, 'epmd', ['epmd'], mapper_port, env=environment))
    stack.enter_context(service(folder, 'rabbitmq', ['/usr/lib/rabbitmq/bin/rabbitmq-server'], port, env=environment))
    return {'host': HOST, 'port': port, 'username': 'aiida', 'password': password}


def start_slurm(stack: ExitStack, folder: Path):
    """Return the path of its configuration."""
    name = socket.gethostname()
    address = socket.gethostbyname(name)  # Slurm listens there
    assert ipaddress.ip_address(address).is_loopback, f'{name} is {address}: give it a loopback address in /etc/hosts.'
    home, ports = folder / 'slurm', (free_port(), free_port())
    (home / 'state').mkdir(parents=True)
    (home / 'slurm.conf').write_text(
        f"""ClusterName=test
SlurmctldHost={name.partition('.')[0]}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={USER}
SlurmdUser={USER}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
ReturnToService=2
NodeName=node NodeAddr={address} NodeHostname={name.partition('.')[0]} CPUs=2
PartitionName=short Nodes=node Default=YES State=UP
"""
    )
    environment = os.environ | {'SLURM_CONF': str(home / 'slurm.conf')}
    stack.enter_context(service(folder, 'slurmctld', ['/usr/sbin/slurmctld', '-D'], ports[0], address, env=environment))
    stack.enter_context(
        service(folder, 'slurmd', ['/usr/sbin/slurmd', '-D', '-N', 'node'], ports[1], address, env=environment)
    )
    stack.callback(subprocess.run, ['scancel', '--me'], env=environment)
    return home / 'slurm.conf'


def start_ssh(stack: ExitStack, folder: Path, slurm_configuration: Path):
    """Return a home folder from which `ssh cluster` reaches the server, with keys made for it."""
    keys, port = folder / 'home' / '.ssh', free_port()
    keys.mkdir(0o700, parents=True)
    for key in ('host', 'client'):
        subprocess.run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', keys / key], check=True)
    (keys / 'known_hosts').write_text(f'[{HOST}]:{port} {(keys / "host.pub").read_text()}')
    (keys / 'config').write_text(
        f'Host cluster\nHostName {HOST}\nPort {port}\nUser {USER}\nIdentityFile {keys}/client\n'
    )
    (keys / 'sshd_config').write_text(
        f'ListenAddress {HOST}:{port}\nHostKey {keys}/host\nAuthorizedKeysFile {keys}/client.pub\nStrictModes no\n'
        'PasswordAuthentication no\nKbdInteractiveAuthentication no\nPidFile none\nSubsystem sftp internal-sftp\n'
        f'SetEnv SLURM_CONF={slurm_configuration}\n'
    )
    if os.geteuid() == 0:
        Path('/run/sshd').mkdir(exist_ok=True)
    stack.enter_context(service(folder, 'sshd', ['/usr/sbin/sshd', '-D', '-e', '-f', keys / 'sshd_config'], port))
    return keys.parent
