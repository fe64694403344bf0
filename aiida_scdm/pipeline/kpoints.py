"""The k-points that a user hands to the library."""

from typing import Any

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError


def checked_kpoints(kpoints: Any) -> RealArray:
    """Return one fractional k-point, or a list of them, as an array with the shape (num_kpoints, 3)."""
    refusal = InputError('These are no k-points. Give a list of points, each with three finite fractional coordinates.')
    try:
        points = np.atleast_2d(np.asarray(kpoints, dtype=float))
    except (TypeError, ValueError):
        raise refusal from None
    if points.ndim != 2 or points.shape[1] != 3 or not len(points) or not np.isfinite(points).all():
        raise refusal
    return points
