"""The Fermi surface in the first Brillouin zone: a panel for each sheet of a bulk, or contours for a layer."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from aiida_scdm.arrays import RealArray
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.plots.frame import SPINS
from aiida_scdm.properties.fermi_surface import Sheet

_PANEL = 3.2  # inches
_MOST_COLUMNS = 4
_IMAGES = np.array(list(itertools.product(range(-2, 3), repeat=3)))
_EYE = np.array([0.90, 0.36, 0.22])  # off every axis of a cubic or hexagonal zone
_LIGHT = np.array([-0.35, 0.45, 0.82])  # in the frame of the picture
_AMBIENT = 0.35


def draw_fermi_surface(
    path: Path, cell: RealArray, level: float, sheets: Sequence[Sheet], collinear: bool, title: str
) -> None:
    """Draw the sheets at the energy `level`. Each has a colour of its own."""
    flat = np.array(sheets[0].energies.shape) == 1
    lattice = reciprocal_cell(cell)
    eye = _EYE
    num_panels = len(sheets)
    if flat.any():
        eye = lattice[flat][0]
        num_panels = 1
    view = _view(eye)
    columns = min(num_panels, _MOST_COLUMNS)
    rows = math.ceil(num_panels / columns)
    figure = Figure(figsize=(_PANEL * max(columns, 2), _PANEL * max(rows, 2 / columns) + 0.6))
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.7 / figure.get_figheight(), wspace=0.02, hspace=0.12)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    outline = _zone_edges(lattice, view, flat.any())

    for index, sheet in enumerate(sheets):
        name = f'band {sheet.band + 1}'
        if collinear:
            name += f', {SPINS[sheet.channel]}'
        triangles = _in_first_zone(sheet.triangles(cell, level), lattice, flat) @ view.T
        if flat.any():  # seen from above, the walls of a layer's surface are lines
            panels[0].add_collection(LineCollection(list(triangles[..., :2]), colors=f'C{index}', label=name))
        else:
            _paint(panels[index], triangles, f'C{index}')
            panels[index].set_title(name, size=10)
    for panel in panels[:num_panels]:
        panel.add_collection(LineCollection(outline, colors='#444444', lw=0.6))
        panel.set_aspect('equal')
        panel.autoscale()
    for panel in panels:
        panel.set_axis_off()
    if flat.any():
        figure.legend(loc='upper right', frameon=False)
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight())
    figure.savefig(path, dpi=120)


def _view(eye: RealArray) -> RealArray:
    """Return the directions right, up and towards the eye, as rows. The z axis points up, or else the y axis."""
    towards = eye / np.linalg.norm(eye)
    right = np.cross([0, 0, 1], towards)
    if np.allclose(right, 0, atol=1e-3):
        right = np.cross([0, 1, 0], towards)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(towards, right), towards])


def _in_first_zone(triangles: RealArray, lattice: RealArray, flat: Any) -> RealArray:
    """Move each fractional triangle as near to Γ as the lattice allows, and return it in Cartesian coordinates."""
    from scipy.spatial import KDTree

    corners = triangles @ _in_plane(lattice, flat)
    points = _IMAGES[~_IMAGES[:, flat].any(axis=1)] @ _in_plane(lattice, flat)
    _, nearest = KDTree(points).query(corners.mean(axis=1))
    return corners - points[nearest, None]


def _in_plane(lattice: RealArray, flat: Any) -> RealArray:
    """Return the reciprocal vectors without their parts along a layer's normal."""
    normals = lattice[flat] / np.linalg.norm(lattice[flat], axis=1, keepdims=True)
    return lattice - lattice @ normals.T @ normals


def _zone_edges(lattice: RealArray, view: RealArray, is_layer: bool) -> list[RealArray]:
    """Return the outline of each face of the first zone, in the plane of the picture."""
    from scipy.spatial import Voronoi

    points = _IMAGES @ lattice @ view.T
    if is_layer:
        points = np.unique(points[:, :2].round(6), axis=0)
    origin = np.linalg.norm(points, axis=1).argmin()
    zones = Voronoi(points)
    faces = [face for pair, face in zip(zones.ridge_points, zones.ridge_vertices, strict=True) if origin in pair]
    return [zones.vertices[[*face, face[0]], :2] for face in faces]


def _paint(panel: Any, triangles: RealArray, colour: str) -> None:
    """Paint shaded triangles from the back to the front."""
    triangles = triangles[triangles[..., 2].mean(axis=1).argsort()]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    cosines = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1).clip(1e-30)
    colours = np.outer(_AMBIENT + (1 - _AMBIENT) * cosines, to_rgb(colour)).clip(0, 1)
    panel.add_collection(PolyCollection(triangles[..., :2], facecolors=colours, linewidths=0, antialiased=False))
