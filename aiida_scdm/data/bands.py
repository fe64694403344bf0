"""Between AiiDA's `BandsData` and arrays with a leading axis of spin channels."""

from aiida import orm

from aiida_scdm.arrays import RealArray


def channel_energies(bands: orm.BandsData) -> RealArray:
    energies = bands.get_bands()
    return energies.reshape(-1, *energies.shape[-2:])


def bands_data(kpoints: orm.KpointsData, energies: RealArray) -> orm.BandsData:
    bands = orm.BandsData()
    bands.set_kpointsdata(kpoints)
    bands.set_bands(energies if len(energies) > 1 else energies[0], units='eV')
    return bands
