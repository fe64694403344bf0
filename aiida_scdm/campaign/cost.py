"""A rough estimate of what a crystal costs, for `--dry-run`."""

import math

import numpy as np
from aiida_quantumespresso.common.types import SpinType

from aiida_scdm.crystal.primitive import count_rotations
from aiida_scdm.launch.builders import Draft
from aiida_scdm.units import BOHR

# Both are from benchmarks/compounds.py. Its jobs took 0.9e-7 to 2.5e-7 s an operation, and up to 6e-7 s for magnets.
_FIXED_SECONDS = 30.0  # of the daemon's worker
_SECONDS_AN_OPERATION = 1.6e-7


def count_electrons(draft: Draft) -> int:
    """Return the valence electrons in the cell that runs."""
    return sum(draft.pseudos[kind].z_valence for kind in draft.crystal.kinds)


def core_hours(draft: Draft) -> float:
    """Count an FFT for each band, and the bands' orthogonalization, at each irreducible k-point."""
    crystal = draft.crystal
    plane_waves = abs(np.linalg.det(crystal.cell)) / BOHR**3 * draft.cutoffs['ecutwfc'] ** 1.5 / (6 * np.pi**2)
    bands = count_electrons(draft) + 6 * len(crystal.kinds)
    rotations = count_rotations(crystal.cell, crystal.positions, np.unique(crystal.kinds, return_inverse=True)[1])
    points = math.prod(draft.mesh)
    irreducible = min(points, points / rotations + points ** (2 / 3) / 4)
    spin = {SpinType.NONE: 1, SpinType.COLLINEAR: 2}.get(draft.spin, 6)
    operations = spin * irreducible * plane_waves * bands * (math.log2(plane_waves + 2) + bands / 10)
    return (_FIXED_SECONDS + _SECONDS_AN_OPERATION * operations) / 3600
