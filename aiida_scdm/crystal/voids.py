"""Empty sites: the places far from all atoms, where electrides and the vacuum of a layer keep electrons."""

import itertools

import numpy as np
import spglib

from aiida_scdm.arrays import BoolArray, IntArray, RealArray
from aiida_scdm.crystal.lattice import nearest_translations, reduction_matrix
from aiida_scdm.crystal.primitive import ask_spglib

_SMALLEST_VOID = 1.5  # Å to the nearest atom; atomic shells cover a smaller hole
_SURFACE_DISTANCE = 2.5  # Å from the atoms of a surface, where its image states peak
_SEPARATION = 1.6  # Å between empty sites, below which their functions are nearly the same
_SAME_POINT = 1e-3  # Å
_SITES_PER_ATOM = 3
_LEAST_LIMIT = 8  # sites, however few the atoms
_FLAT = 1e-6  # the volume in Å³ or the area in Å² of a simplex that has no centre
_NEAR_CELLS = np.array(list(itertools.product(range(-1, 2), repeat=3)))


def empty_sites(cell: RealArray, positions: RealArray, elements: IntArray) -> RealArray:
    """Return Cartesian points (site, 3) in the largest voids. The crystal's symmetry maps them onto each other."""
    basis = reduction_matrix(cell) @ cell
    points, radii = _void_centres(basis, positions)
    dataset = ask_spglib(spglib.get_symmetry_dataset, basis, positions, elements)
    limit = max(_LEAST_LIMIT, _SITES_PER_ATOM * len(positions))

    # The widest voids come first. In the vacuum, those at the surface do.
    order = np.argsort(np.abs(radii - _SURFACE_DISTANCE).round(3), kind='stable')
    candidates = points[order][radii[order] > _SMALLEST_VOID]
    sites = np.empty((0, 3))
    while len(candidates):
        images = _orbit(candidates[0], dataset, basis)
        # The orbit of one merged point is closed, even if rounding has merged its images in different ways.
        orbit = _orbit(_merged(images, basis), dataset, basis)
        fits = len(sites) + len(orbit) <= limit
        if fits and _are_apart(np.vstack([sites, orbit]), positions, basis):
            sites = np.vstack([sites, orbit])
        is_used = _coincide(candidates[1:], images, basis).any(axis=1)
        candidates = candidates[1:][~is_used]
    return _by_atoms(sites, positions, cell)


def _void_centres(basis: RealArray, positions: RealArray) -> tuple[RealArray, RealArray]:
    """Return the centres and the radii of empty spheres that touch four atoms, or that rest on three."""
    from scipy.spatial import Delaunay, KDTree

    inverse = np.linalg.inv(basis)
    atoms = ((positions @ inverse % 1 + _NEAR_CELLS[:, None]) @ basis).reshape(-1, 3)
    simplices = Delaunay(atoms, qhull_options='QJ').simplices
    faces = np.concatenate([np.delete(simplices, corner, axis=1) for corner in range(4)])
    faces = np.unique(np.sort(faces), axis=0)
    centres, radii = map(np.concatenate, zip(_inscribed(atoms[simplices]), _resting(atoms[faces]), strict=True))

    # Only the central cell has all its neighbours.
    is_central = (np.abs(centres @ inverse - 0.5) < 0.5 + _SAME_POINT).all(axis=1)
    is_empty = KDTree(atoms).query(centres)[0] > radii - _SAME_POINT
    return centres[is_central & is_empty], radii[is_central & is_empty]


def _inscribed(corners: RealArray) -> tuple[RealArray, RealArray]:
    """Return the spheres through the corners (tetrahedron, 4, 3)."""
    edges = corners[:, 1:] - corners[:, :1]
    solid = np.abs(np.linalg.det(edges)) > _FLAT
    offsets = np.linalg.solve(edges[solid], (edges[solid] ** 2).sum(axis=2, keepdims=True) / 2)[..., 0]
    return corners[solid, 0] + offsets, np.linalg.norm(offsets, axis=1)


def _resting(corners: RealArray) -> tuple[RealArray, RealArray]:
    """Return the spheres of the radius `_SURFACE_DISTANCE` on both sides of the corners (triangle, 3, 3)."""
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    wide = areas > _FLAT
    normals = normals[wide] / areas[wide, None]
    offsets = (np.linalg.pinv(edges[wide]) @ (edges[wide] ** 2).sum(axis=2, keepdims=True) / 2)[..., 0]
    squared_heights = _SURFACE_DISTANCE**2 - (offsets**2).sum(axis=1)
    rests = squared_heights > 0
    feet = (corners[wide, 0] + offsets)[rests]
    lifts = np.sqrt(squared_heights[rests])[:, None] * normals[rests]
    return np.concatenate([feet + lifts, feet - lifts]), np.full(2 * len(feet), _SURFACE_DISTANCE)


def _orbit(point: RealArray, dataset: spglib.SpglibDataset, cell: RealArray) -> RealArray:
    """Return the different images of a point under the crystal's symmetry."""
    images = (dataset.rotations @ (point @ np.linalg.inv(cell)) + dataset.translations) @ cell
    firsts = _coincide(images, images, cell).argmax(axis=1)
    return images[np.unique(firsts)]


def _wrapped(first: RealArray, second: RealArray, cell: RealArray) -> RealArray:
    """Return the vectors (first, second, 3) between the points, less whole lattice vectors."""
    fractional = (second - first[:, None]) @ np.linalg.inv(cell)
    return (fractional - np.rint(fractional)) @ cell


def _coincide(first: RealArray, second: RealArray, cell: RealArray) -> BoolArray:
    return np.linalg.norm(_wrapped(first, second, cell), axis=2) < _SAME_POINT


def _separations(first: RealArray, second: RealArray, cell: RealArray) -> RealArray:
    """Return the vectors (first, second, image, 3). In a small cell, several images of a point can be near."""
    return _wrapped(first, second, cell)[:, :, None] + _NEAR_CELLS @ cell


def _merged(orbit: RealArray, cell: RealArray) -> RealArray:
    """Return the mean of the points that crowd the first. A cluster around a special position falls onto that."""
    separations = _separations(orbit[:1], orbit, cell)
    crowding = np.linalg.norm(separations, axis=3) < _SEPARATION
    return orbit[0] + separations[crowding].mean(axis=0)


def _are_apart(sites: RealArray, positions: RealArray, cell: RealArray) -> bool:
    between = np.linalg.norm(_separations(sites, sites, cell), axis=3).min(axis=2)
    if (between[np.triu_indices(len(sites), 1)] <= _SEPARATION).any():
        return False
    return bool(np.linalg.norm(_separations(sites, positions, cell), axis=3).min() > _SMALLEST_VOID)


def _by_atoms(sites: RealArray, positions: RealArray, cell: RealArray) -> RealArray:
    """Return the image of each site that is nearest to the middle of the atoms."""
    if not len(sites):
        return sites
    return sites + nearest_translations(sites - positions.mean(axis=0), cell) @ cell
