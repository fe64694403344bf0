"""The `.spn` file, unformatted, as pw2wannier90.x writes it and postw90.x reads it by default."""

from pathlib import Path

import numpy as np

from aiida_scdm.arrays import ComplexArray
from aiida_scdm.formats.text import atomic_path
from aiida_scdm.records.version import STAMP

_HEADER_LENGTH = 60


def write_spn(path: Path, matrices: ComplexArray) -> None:
    """Write the Pauli matrices (k-point, 3, band, band). The file holds each upper triangle, column by column."""
    from scipy.io import FortranFile

    num_kpoints, _, num_bands, _ = matrices.shape
    columns, rows = np.tril_indices(num_bands)
    with atomic_path(path) as partial, FortranFile(partial, 'w') as file:
        file.write_record(np.frombuffer(STAMP.ljust(_HEADER_LENGTH).encode(), np.uint8))
        file.write_record(np.array([num_bands, num_kpoints], dtype=np.int32))
        for at_kpoint in matrices:
            file.write_record(np.ascontiguousarray(at_kpoint[:, rows, columns].T, dtype=complex))
