"""From AiiDA's `StructureData` to arrays."""

import numpy as np
from aiida import orm

from aiida_scdm.arrays import RealArray


def cell_and_positions(structure: orm.StructureData) -> tuple[RealArray, RealArray]:
    return np.array(structure.cell), np.array([site.position for site in structure.sites])


def site_symbols(structure: orm.StructureData) -> list[str]:
    return [structure.get_kind(name).symbol for name in structure.get_site_kindnames()]
