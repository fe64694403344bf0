"""Split the conduction bands from a whole model (Qiao, Pizzi & Marzari, npj Comput. Mater. 9, 206 (2023))."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray, dagger
from aiida_scdm.gauge.scdm import scdm_gauge, select_columns


def conduction_start(whole: ComplexArray, energies: RealArray, columns: ComplexArray, num_valence: int) -> ComplexArray:
    """Return a smooth gauge of the whole model's states above the gap, which are an isolated set of that model.

    `whole` has the axes (mesh point, band, function), `energies` (mesh point, band), and SCDM's candidate `columns`
    (mesh point, band, point).
    """
    _, eigenvectors = np.linalg.eigh(dagger(whole) @ (energies[:, :, None] * whole))
    subspace = whole @ eigenvectors[:, :, num_valence:]
    values = subspace.mT @ columns
    weights = np.ones(values.shape[:2])
    pivots = select_columns(values[0], weights[0], subspace.shape[2])
    return subspace @ scdm_gauge(values[:, :, pivots], weights)
