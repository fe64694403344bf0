"""Keep the fixed cost of a command low. For a small crystal it would exceed that of pw.x."""

import functools
import gc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quick_start() -> Iterator[None]:
    """Import the libraries in this block."""
    # The cores are for the jobs. Here, idle BLAS threads would only spin.
    os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')
    warnings.filterwarnings('ignore', 'Creating AiiDA configuration folder')
    warnings.filterwarnings('ignore', module='asyncssh|paramiko')  # about ciphers that they still offer
    gc.disable()
    try:
        yield
    finally:
        # The libraries' objects live to the end, so no collection need walk through them again.
        gc.freeze()
        gc.set_threshold(200_000)
        gc.enable()


def trim_foreground_run() -> None:
    """Spare a run in this process some work that the libraries repeat. Call it with the profile loaded."""
    from aiida.manage import get_manager
    from aiida_quantumespresso.parsers.parse_xml import parse
    from xmlschema import XMLSchema

    # The parser of pw.x would check and compile its own schema again for every job.
    parse.XMLSchema = functools.cache(functools.partial(XMLSchema, validation='skip'))
    # AiiDA reloads a node's changeable fields whenever it reads them. Reloading all after each commit adds nothing.
    get_manager().get_profile_storage().get_session().expire_on_commit = False  # type: ignore[attr-defined]
