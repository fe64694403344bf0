"""XCrySDen's `.bxsf`, which FermiSurfer and others read too: bands on a grid, for Fermi surfaces."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.properties.fermi_surface import Sheet
from aiida_scdm.records.version import STAMP


def write_bxsf(path: Path, cell: RealArray, fermi_energy: float, sheets: Sequence[Sheet], num_wann: int) -> None:
    """Write the sheets in eV and 1/Å. Bands count from 1, and those of spin down follow the `num_wann` of spin up."""
    # The format repeats the first point of each axis at its end, and its last axis runs fastest.
    grids = [np.pad(sheet.energies, (0, 1), mode='wrap') for sheet in sheets]
    header = [
        *('BEGIN_INFO', f'# {STAMP}', f'Fermi Energy: {fermi_energy:.6f}', 'END_INFO'),
        *('BEGIN_BLOCK_BANDGRID_3D', 'fermi_surface', 'BEGIN_BANDGRID_3D_fermi'),
        str(len(sheets)),
        ' '.join(map(str, grids[0].shape)),
        '0.0 0.0 0.0',
    ]
    with path.open('w') as file:
        file.write('\n'.join(header) + '\n')
        np.savetxt(file, reciprocal_cell(cell), fmt='%.10f')
        for sheet, grid in zip(sheets, grids, strict=True):
            file.write(f'BAND: {sheet.channel * num_wann + sheet.band + 1}\n')
            np.savetxt(file, grid.reshape(-1, grid.shape[-1]), fmt='%.5f')
        file.write('END_BANDGRID_3D\nEND_BLOCK_BANDGRID_3D\n')
