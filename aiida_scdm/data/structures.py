"""From AiiDA's `StructureData` to arrays."""

import numpy as np
from aiida import orm

from aiida_scdm.arrays import RealArray
from aiida_scdm.gauge.real_space import Sites


def cell_and_positions(structure: orm.StructureData) -> tuple[RealArray, RealArray]:
    """Return the lattice vectors and the Cartesian positions as rows, in Å."""
    return np.array(structure.cell), np.array([site.position for site in structure.sites])


def site_symbols(structure: orm.StructureData) -> list[str]:
    """Return the element of each atom."""
    symbols = {kind.name: kind.symbol for kind in structure.kinds}
    return [symbols[name] for name in structure.get_site_kindnames()]


def sites_of(structure: orm.StructureData) -> Sites:
    """Return the cell with its atoms."""
    cell, positions = cell_and_positions(structure)
    return Sites(cell, site_symbols(structure), positions)
