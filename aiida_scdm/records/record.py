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
# The metadata of a field that holds named arrays. Each is stored under the field's name, this mark, and its own name.
GROUP = {'group': True}
_GROUP_MARK = '__'


@dataclass(frozen=True)
class Record:
    """A dataclass of arrays and numbers. A field that a later format adds needs a default."""

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays to store: all that are present, and the format's version."""
        arrays: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.metadata == GROUP:
                arrays |= {f'{field.name}{_GROUP_MARK}{name}': array for name, array in value.items()}
            elif field.metadata != NOT_STORED:
                arrays[field.name] = np.asarray(value)
        present = {name: array for name, array in arrays.items() if array.size}
        return present | {'format_version': np.array(FORMAT_VERSION)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Return the record of some stored arrays, of this format or an earlier one."""
        check_version(int(arrays['format_version']))
        values: dict[str, Any] = {}
        for name, array in arrays.items():
            if _GROUP_MARK in name:
                group, member = name.split(_GROUP_MARK)
                values.setdefault(group, {})[member] = array
            elif array.ndim == 0:
                values[name] = array.item()
            else:
                values[name] = array
        del values['format_version']
        return cls(**values)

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
