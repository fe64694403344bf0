"""What is kept of the wavefunctions."""

from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.data.record import RecordData


class BlochData(RecordData[BlochStates]):
    """Energies, overlaps, atomic projections, SCDM columns and HT bands: enough for any rerun without pw.x."""

    _record_class = BlochStates

    def has_ht_model(self) -> bool:
        """Say whether the states can give HT's bands at any k-point."""
        return any(name.startswith('ht_model') for name in self.get_arraynames())

    def count_computed_bands(self) -> int:
        """Return pw.x's number of bands, without loading the large arrays."""
        return int(self.get_array('num_excluded')) + self.get_shape('computed_energies')[2]
