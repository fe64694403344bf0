"""What the jobs hand to each other and what the database keeps: named arrays, one `.npy` file each.

Every array that depends on spin has a leading axis of channels: two for collinear spin, and else one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from aiida_scdm.records.version import FORMAT_VERSION, check_version

absent: Any = partial(np.empty, 0)


@dataclass(frozen=True)
class Record:
    def to_arrays(self) -> dict[str, Any]:
        values = {own.name: np.asarray(getattr(self, own.name)) for own in fields(self)}
        return {name: array for name, array in values.items() if array.size} | {
            'format_version': np.array(FORMAT_VERSION)
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        check_version(int(arrays['format_version']))
        values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        return cls(**{name: value for name, value in values.items() if name != 'format_version'})

    def write(self, folder: Path) -> None:
        unfinished = folder.with_name(folder.name + '.partial')
        unfinished.mkdir(exist_ok=True)
        for name, array in self.to_arrays().items():
            np.save(unfinished / name, array, allow_pickle=False)
        unfinished.rename(folder)

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls.from_arrays({path.stem: np.load(path, allow_pickle=False) for path in folder.glob('*.npy')})
