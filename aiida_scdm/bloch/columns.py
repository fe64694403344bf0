"""ψ at the points among which SCDM selects its columns."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, RealArray
from aiida_scdm.bloch.atomic_functions import PseudoCrystal
from aiida_scdm.bloch.lattice import nearest_translations
from aiida_scdm.bloch.states import StateSource
from aiida_scdm.bloch.unfolding import Star, Unfolding


def grid_points(indices: IntArray, grid: tuple[int, ...], crystal: PseudoCrystal) -> RealArray:
    """Return points of the FFT grid, each in the cell where it is nearest to an atom, so that its function is too."""
    points = np.transpose(np.unravel_index(indices, grid)) / grid
    offsets = points[:, None] - crystal.positions
    translations = nearest_translations(offsets.reshape(-1, 3) @ crystal.cell, crystal.cell).reshape(offsets.shape)
    nearest = np.linalg.norm((offsets + translations) @ crystal.cell, axis=2).argmin(axis=1)
    return points + translations[np.arange(len(points)), nearest]


def sample_states(source: StateSource, unfolding: Unfolding, points: RealArray, threads: int = 1) -> ComplexArray:
    """Return ψ_nk(r) at fractional points, with the axes (k-point that is not mirrored, band, spinor, point)."""

    def sample_star(star: Star) -> list[ComplexArray]:
        preimages = np.concatenate([operation.preimages(points) for operation in star.operations])
        values = np.split(source(star.source).at_points(preimages), len(star.points), axis=2)
        return [operation.on_values(own) for operation, own in zip(star.operations, values, strict=True)]

    return unfolding.gather(sample_star, threads)
