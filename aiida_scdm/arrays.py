"""Names for the types of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
# Precision varies (single for stored data, double for work), and NumPy's stubs cannot follow it through arithmetic.
IntArray = NDArray[Any]
RealArray = NDArray[Any]
ComplexArray = NDArray[Any]
Mesh = tuple[int, int, int]


def dagger(matrices: ComplexArray) -> ComplexArray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)
