"""Split the conduction bands from a whole model (Qiao, Pizzi & Marzari, npj Comput. Mater. 9, 206 (2023))."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, RealArray, dagger
from aiida_scdm.gauge.scdm import scdm_gauge, select_columns

_LEAST_GAIN = 1e-3  # in the mean of log |det|, for which a column is exchanged
_EXCHANGES = 4  # at most, for each function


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
    pivots = _exchange_columns(values, pivots)
    return subspace @ scdm_gauge(values[:, :, pivots], weights)


def _exchange_columns(values: ComplexArray, pivots: IntArray) -> IntArray:
    """Exchange columns while that raises the mean of log |det| over the mesh.

    Those that are best at Γ can be nearly singular elsewhere. That leaves a vortex in the gauge, which no minimizer
    removes.
    """
    pivots = pivots.copy()
    for _ in range(_EXCHANGES * len(pivots)):
        # By Cramer's rule, column j in the place i multiplies the determinant by the element (i, j).
        factors = np.abs(np.linalg.pinv(values[:, :, pivots]) @ values)
        gains = np.log(np.maximum(factors, np.finfo(float).eps)).mean(axis=0)
        place, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[place, column] < _LEAST_GAIN:
            break
        pivots[place] = column
    return pivots
