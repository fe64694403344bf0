"""Nodes that hold one record of named arrays."""

from pathlib import Path
from typing import ClassVar, Generic, Self, TypeVar

from aiida import orm

from aiida_scdm.records.record import Record
from aiida_scdm.records.version import FORMAT_VERSION

Content = TypeVar('Content', bound=Record)
Node = TypeVar('Node', bound=orm.Data)


def versioned(node: Node) -> Node:
    node.base.attributes.set('format_version', FORMAT_VERSION)
    return node


class RecordData(orm.ArrayData, Generic[Content]):
    _record_class: ClassVar[type]

    @classmethod
    def from_record(cls, record: Content) -> Self:
        return versioned(cls(record.to_arrays()))

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        return cls.from_record(cls._record_class.read(folder))  # type: ignore[attr-defined]

    def get_record(self) -> Content:
        record = self._record_class.from_arrays(dict(self.get_iterarrays()))  # type: ignore[attr-defined]
        # A daemon worker holds many workchains, and must not keep the arrays of them all.
        self.clear_internal_cache()
        return record
