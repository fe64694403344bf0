"""Functions that stay atomic orbitals: the smoothest subspace, and in it the gauge nearest to the orbitals.

Both steps keep the crystal's symmetry. To minimize the whole spread would turn the orbitals into hybrids.
"""

from dataclasses import replace

from aiida_scdm.arrays import BoolArray, ComplexArray, dagger
from aiida_scdm.gauge.constraints import polar
from aiida_scdm.gauge.spread import measure_spread
from aiida_scdm.gauge.two_step import smoothest_subspace
from aiida_scdm.gauge.variational import Localization, Progress
from aiida_scdm.kspace.neighbours import Neighbours


def nearest_to_orbitals(
    overlaps: ComplexArray,
    start: ComplexArray,
    projections: ComplexArray,
    neighbours: Neighbours,
    frozen: BoolArray,
    outer: BoolArray | None,
    tolerance: float,
    max_steps: int,
    progress: Progress | None = None,
) -> Localization:
    """Return U = S polar(S†A), where S has the least Ω_I (Souza, Marzari & Vanderbilt 2001).

    `projections` is A = <ψ|φ>, with the shape of `start`. The other arguments are those of `minimize_spread`.
    """
    overlaps = overlaps.astype(complex, copy=False)
    subspace = smoothest_subspace(overlaps, start, neighbours, frozen, outer, tolerance, max_steps, progress)
    gauge = subspace.gauge @ polar(dagger(subspace.gauge) @ projections)
    return replace(subspace, gauge=gauge, spread=measure_spread(overlaps, gauge, neighbours))
