"""Keep the fixed cost of a command low. For a small crystal it would exceed that of pw.x."""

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
