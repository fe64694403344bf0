"""The matrices that turn Bloch states into Wannier functions."""

from aiida_scdm.data.record import RecordData
from aiida_scdm.gauge.record import GaugeRecord


class GaugeData(RecordData[GaugeRecord]):
    """U(k) as (channel, mesh point, band, function), and for a localized gauge its centres and spreads."""

    _record_class = GaugeRecord
