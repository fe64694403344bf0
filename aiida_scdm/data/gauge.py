"""The matrices that turn Bloch states into Wannier functions."""

from aiida_scdm.data.record import RecordData
from aiida_scdm.formats.records import GaugeRecord


class GaugeData(RecordData[GaugeRecord]):
    """The array `gauge` holds U(k) as (channel, mesh point, band, function); a localized one has centres and spreads."""

    _record_class = GaugeRecord
