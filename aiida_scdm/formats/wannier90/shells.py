"""Keywords that make Wannier90 use our neighbours, so that its own search cannot fail or choose others."""

from typing import Any

import numpy as np

from aiida_scdm.arrays import Mesh, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.kspace.neighbours import Neighbours

_TOLERANCE = 1e-8  # `kmesh_tol`, which Wannier90 takes both as absolute and as relative
_STRAIN = 4e-7  # pw2wannier90.x accepts a cell that is off by 1e-6
_REACH = 5  # reciprocal lattice vectors, in Wannier90's search


def shell_keywords(cell: RealArray, mesh: Mesh, neighbours: Neighbours) -> tuple[RealArray, dict[str, Any]]:
    """Return the cell to give Wannier90, and the keywords.

    It takes whole shells of equally long vectors. Where one of ours shares its length with another vector, or nearly
    so, a tiny strain of the cell sets them apart.
    """
    size, random = np.array(mesh), np.random.default_rng(0)
    ours = np.rint(neighbours.vectors @ cell.T / (2 * np.pi) * size).astype(int)
    longest = np.linalg.norm(neighbours.vectors, axis=1).max() * 1.001
    bounds = (longest * np.linalg.norm(cell, axis=1) * size / (2 * np.pi)).astype(int)
    lowest, highest = np.maximum(-bounds, -_REACH * size), np.minimum(bounds, (_REACH + 1) * size - 1)
    steps = np.indices(highest - lowest + 1).reshape(3, -1).T + lowest
    steps = steps[steps.any(axis=1) & (np.linalg.norm(steps / size @ reciprocal_cell(cell), axis=1) < longest)]
    wanted = (steps[:, None] == ours).all(axis=2).any(axis=1)
    for attempt in range(1000 if wanted.sum() == len(ours) and np.abs(ours / size).max() < _REACH else 0):
        change = _STRAIN * np.linalg.norm(cell, axis=1).min() * random.uniform(-1, 1, (3, 3))
        strained = cell + change * bool(attempt)
        lengths = np.linalg.norm(steps / size @ reciprocal_cell(strained), axis=1)
        order = np.argsort(lengths)
        gaps = np.diff(lengths[order], prepend=0) / _TOLERANCE
        unclear = (gaps > 0.1 * np.minimum(lengths[order], 1)) & (gaps < 1.2 * np.maximum(lengths[order], 1))
        shells = np.cumsum(gaps > 1)
        chosen = np.unique(shells[wanted[order]])
        if not unclear.any() and np.isin(shells, chosen).sum() == len(ours):
            keywords = {'shell_list': chosen.tolist(), 'search_shells': int(chosen[-1]), 'kmesh_tol': _TOLERANCE}
            return strained, keywords | {'skip_b1_tests': True}
    raise InputError(
        'Wannier90 cannot find the neighbours in so skewed a cell. Reduce it, or use the built-in localizer.'
    )
