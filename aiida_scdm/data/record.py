"""Nodes that hold one record of named arrays."""

from pathlib import Path
from typing import ClassVar, Generic, Self, TypeVar

from aiida import orm

from aiida_scdm.formats.records import FORMAT_VERSION, Record

Content = TypeVar('Content', bound=Record)


class RecordData(orm.ArrayData, Generic[Content]):
    _record_class: ClassVar[type]

    @classmethod
    def from_record(cls, record: Content) -> Self:
        node = cls(record.to_arrays())
        node.base.attributes.set('format_version', FORMAT_VERSION)
        return node

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        return cls.from_record(cls._record_class.read(folder))  # type: ignore[attr-defined]

    def get_record(self) -> Content:
        record = self._record_class.from_arrays(dict(self.get_iterarrays()))  # type: ignore[attr-defined]
        # A daemon worker holds many workchains, and must not keep the arrays of them all.
        self.clear_internal_cache()
        return record
