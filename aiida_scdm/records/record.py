"""What the jobs hand to each other and what the database keeps: named arrays.

Every array that depends on spin has a leading axis of channels: two for collinear spin, and else one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from aiida_scdm.records.version import FORMAT_VERSION, check_version

PACKED_FILE = 'arrays.npz'
# The default of an array that a record may lack
absent: Any = partial(np.empty, 0)
# The metadata of a field that lives only in memory
NOT_STORED = {'stored': False}


@dataclass(frozen=True)
class Record:
    """A dataclass of arrays and numbers. A field that a later format adds needs a default."""

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays to store: all that are present, and the format's version."""
        names = [field.name for field in fields(self) if field.metadata != NOT_STORED]
        arrays = {name: np.asarray(getattr(self, name)) for name in names}
        present = {name: array for name, array in arrays.items() if array.size}
        return present | {'format_version': np.array(FORMAT_VERSION)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Return the record of some stored arrays, of this format or an earlier one."""
        values = dict(arrays)
        check_version(int(values.pop('format_version')))
        numbers = {name: array.item() for name, array in values.items() if array.ndim == 0}
        return cls(**values | numbers)

    def write(self, folder: Path) -> None:
        """Write a new folder, which appears only when it is whole."""
        unfinished = folder.with_name(folder.name + '.partial')
        unfinished.mkdir(exist_ok=True)
        np.savez(unfinished / PACKED_FILE, **self.to_arrays())
        unfinished.rename(folder)

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read a folder that `write` made, or the files of a node. In format 1, each array is a file of its own."""
        arrays = {path.stem: np.load(path, allow_pickle=False) for path in folder.glob('*.npy')}
        if (folder / PACKED_FILE).exists():
            with np.load(folder / PACKED_FILE, allow_pickle=False) as packed:
                arrays.update(packed)
        return cls.from_arrays(arrays)
