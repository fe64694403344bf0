"""The bands that cross the Fermi energy, on a mesh that is fine enough to draw their surfaces."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.kspace.mesh import mesh_addresses
from aiida_scdm.properties.electrons import Electrons, Findings
from aiida_scdm.properties.tetrahedra import corner_offsets
from aiida_scdm.properties.zone import MeshBands, mesh_bands, scaled_mesh

_KEY = 'fermi_sheets'
_MESH_SCALE = 3
_LAYER_MESH_SCALE = 10  # a plane is cheap
# By the number of corners below the Fermi energy: the triangles, each as three edges between ascending corners
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Sheet:
    """One band that crosses the Fermi energy."""

    channel: int
    band: int  # from 0
    energies: RealArray  # on a Γ-centred mesh, with its shape

    def triangles(self, cell: RealArray, level: float) -> RealArray:
        """Return the surface at an energy, as fractional corners with the shape (triangle, 3, 3)."""
        mesh = self.energies.shape
        addresses = mesh_addresses(mesh)
        triangles = []
        for path in corner_offsets(cell, mesh):
            heights = np.stack([np.roll(self.energies, -offset, axis=(0, 1, 2)).ravel() for offset in path], axis=1)
            num_below = (heights < level).sum(axis=1)
            for count, cuts in _CUTS.items():
                chosen = num_below == count
                corners = addresses[chosen, None] + path[heights[chosen].argsort(axis=1)]
                values = np.sort(heights[chosen])
                for low, high in np.swapaxes(cuts, 1, 2):
                    share = (level - values[:, low]) / (values[:, high] - values[:, low])
                    triangles.append(corners[:, low] + share[..., None] * (corners[:, high] - corners[:, low]))
        return np.concatenate(triangles) / mesh


def fermi_surface(electrons: Electrons, known: Findings) -> Findings:
    """Return how many bands cross the Fermi energy. The error counts those that end within its own error of it."""
    findings = Findings({_KEY: None}, {_KEY: None})
    level = known.values.get('fermi_energy')
    if level is None or electrons.periodic.sum() < 2:
        findings.notes[_KEY] = 'There is no Fermi surface to draw: that needs a metallic layer or bulk.'
        return findings
    depths = _depths(_fine_bands(electrons), level)
    doubt = known.errors.get('fermi_energy')
    error = None
    if doubt is not None:
        error = np.count_nonzero(np.abs(depths) < doubt)
    findings.add(_KEY, np.count_nonzero(depths > 0), error)
    return findings


def fermi_sheets(electrons: Electrons, level: float) -> list[Sheet]:
    """Return the bands that cross an energy."""
    bands = _fine_bands(electrons)
    crossing = np.argwhere(_depths(bands, level) > 0).tolist()
    return [Sheet(channel, band, bands.energies[channel, :, band][bands.sources]) for channel, band in crossing]


def _fine_bands(electrons: Electrons) -> MeshBands:
    scale = _MESH_SCALE
    if not electrons.periodic.all():
        scale = _LAYER_MESH_SCALE
    return mesh_bands(electrons, scaled_mesh(electrons.mesh, scale))


def _depths(bands: MeshBands, level: float) -> RealArray:
    """Return how far each band, (channel, band), reaches to the side of the level on which it reaches less far."""
    return np.minimum(level - bands.energies.min(axis=1), bands.energies.max(axis=1) - level)
