"""Keywords that make Wannier90 use our neighbours, so that its own search cannot fail or choose others."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aiida_scdm.arrays import BoolArray, IntArray, Mesh, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.kspace.neighbours import Neighbours

_TOLERANCE = 1e-8  # `kmesh_tol`, which Wannier90 takes both as absolute and as relative
_STRAIN = 4e-7  # pw2wannier90.x accepts a cell that is off by 1e-6
_REACH = 5  # reciprocal lattice vectors, in Wannier90's search
_MAX_STRAINS = 1000  # that are tried


def shell_keywords(cell: RealArray, mesh: Mesh, neighbours: Neighbours) -> tuple[RealArray, dict[str, Any]]:
    """Return the cell to give Wannier90, and the keywords.

    It takes whole shells of equally long vectors. Where one of ours shares its length with another vector, or nearly
    so, a tiny strain of the cell sets them apart.
    """
    size = np.array(mesh)
    ours = np.rint(neighbours.vectors @ cell.T / (2 * np.pi) * size).astype(int)
    steps = _steps_within(cell, mesh, np.linalg.norm(neighbours.vectors, axis=1).max() * 1.001)
    wanted = (steps[:, None] == ours).all(axis=2).any(axis=1)
    if wanted.sum() == len(ours) and np.abs(ours / size).max() < _REACH:
        for strained in _strained_cells(cell):
            shells = _whole_shells(np.linalg.norm(steps / size @ reciprocal_cell(strained), axis=1), wanted)
            if shells:
                keywords = {'shell_list': shells, 'search_shells': shells[-1], 'kmesh_tol': _TOLERANCE}
                return strained, keywords | {'skip_b1_tests': True}
    raise InputError(
        'Wannier90 cannot find the neighbours in so skewed a cell. Reduce it, or use the built-in localizer.'
    )


def _steps_within(cell: RealArray, mesh: Mesh, radius: float) -> IntArray:
    """Return the vectors of the mesh that Wannier90 sees and that are shorter than `radius` (1/Å), in steps."""
    size = np.array(mesh)
    bounds = (radius * np.linalg.norm(cell, axis=1) * size / (2 * np.pi)).astype(int)
    lowest = np.maximum(-bounds, -_REACH * size)
    highest = np.minimum(bounds, (_REACH + 1) * size - 1)
    steps = np.indices(highest - lowest + 1).reshape(3, -1).T + lowest
    lengths = np.linalg.norm(steps / size @ reciprocal_cell(cell), axis=1)
    return steps[steps.any(axis=1) & (lengths < radius)]


def _strained_cells(cell: RealArray) -> Iterator[RealArray]:
    """Yield the cell itself, and then seeded changes of it."""
    yield cell
    amplitude = _STRAIN * np.linalg.norm(cell, axis=1).min()
    for change in np.random.default_rng(0).uniform(-1, 1, (_MAX_STRAINS, 3, 3))[1:]:
        yield cell + amplitude * change


def _whole_shells(lengths: RealArray, wanted: BoolArray) -> list[int]:
    """Return the shells, counted from 1, that hold just the wanted vectors; none if there are no clear ones."""
    order = np.argsort(lengths)
    gaps = np.diff(lengths[order], prepend=0) / _TOLERANCE
    # A gap near the tolerance may or may not part two shells, by Wannier90's absolute or its relative test.
    unclear = (gaps > 0.1 * np.minimum(lengths[order], 1)) & (gaps < 1.2 * np.maximum(lengths[order], 1))
    shells = np.cumsum(gaps > 1)
    chosen = np.unique(shells[wanted[order]])
    if unclear.any() or np.isin(shells, chosen).sum() != wanted.sum():
        return []
    return chosen.tolist()
