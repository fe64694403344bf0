"""How spin channels show to the user. Inside, every array has a leading axis of channels, even if there is one."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def without_single_channel(values: Sequence[Any] | Any) -> Any:
    """Return an array that has its leading axis only for collinear spin."""
    if len(values) == 1:
        return np.asarray(values[0])
    return np.asarray(values)


def file_suffixes(num_channels: int) -> tuple[str, ...]:
    """Return what each channel adds to the name of a file."""
    if num_channels == 2:
        return '_up', '_down'
    return ('',)
