"""What is kept of the wavefunctions."""

from aiida_scdm.data.record import RecordData
from aiida_scdm.formats.records import BlochRecord


class BlochData(RecordData[BlochRecord]):
    """Energies, overlaps, atomic projections, SCDM columns and HT bands: enough for any rerun without pw.x."""

    _record_class = BlochRecord
