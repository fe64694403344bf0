"""Integrals over the zone by linear tetrahedra (Blöchl, Jepsen & Andersen, Phys. Rev. B 49, 16223 (1994))."""

import itertools
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.kspace.mesh import reciprocal_cell

_TIE_BREAK = 1e-7 * np.arange(4)  # eV; it keeps every denominator away from zero
_DIAGONALS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
_ENERGY_PRECISION = 1e-6  # eV


def corner_offsets(cell: RealArray, mesh: tuple[int, ...]) -> IntArray:
    """Return the six tetrahedra around the shortest diagonal of a mesh's cell, as addresses: (6, 4, 3)."""
    steps = reciprocal_cell(cell) / np.array(mesh)[:, None]
    signs = _DIAGONALS[np.linalg.norm(_DIAGONALS @ steps, axis=1).argmin()]
    edges = np.diag(signs)
    paths = [np.cumsum([signs < 0, *edges[list(order)]], axis=0) for order in itertools.permutations(range(3))]
    return np.array(paths)


def ascending(corners: RealArray) -> RealArray:
    """Return the energies at the corners of tetrahedra, (..., 4), as `filled_share` and `density` need them."""
    return np.sort(corners, axis=-1) + _TIE_BREAK


def filled_share(corners: RealArray, energy: RealArray | float) -> RealArray:
    """Return the share of each tetrahedron that lies below an energy (Appendix A of the paper)."""
    e1, e2, e3, e4 = corners.T
    energy = np.clip(energy, e1, e4)
    above_first = energy - e1
    above_second = energy - e2
    below_last = e4 - energy
    low = above_first * above_first * above_first / ((e2 - e1) * (e3 - e1) * (e4 - e1))
    bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    middle = (e2 - e1) ** 2 + above_second * (3 * (e2 - e1) + above_second * (3 - bend * above_second))
    high = 1 - below_last * below_last * below_last / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    return np.select([energy < e2, energy < e3], [low, middle / ((e3 - e1) * (e4 - e1))], high)


def density(corners: RealArray, energy: float) -> RealArray:
    """Return the derivative of `filled_share`, in 1/eV (Appendix C of the paper)."""
    e1, e2, e3, e4 = corners.T
    inside = np.clip(energy, e1, e4)
    low = (inside - e1) ** 2 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
    bend = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    middle = (e2 - e1 + 2 * (inside - e2) - bend * (inside - e2) ** 2) / ((e3 - e1) * (e4 - e1))
    high = (e4 - inside) ** 2 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    return 3 * np.select([inside < e2, inside < e3], [low, middle], high)


@dataclass(frozen=True)
class FermiSea:
    """Bands that are filled up to the Fermi energy. Each counts once, whatever its spin."""

    energy: float  # eV
    fillings: RealArray  # of each band, from 0 to 1
    density: float  # bands for each eV at the Fermi energy
    velocities: RealArray  # (3, 3): Σ_n ∫ δ(E − E_F) ∇E ⊗ ∇E as a mean over the zone, in eV Å²


def fill_bands(energies: RealArray, cell: RealArray, num_occupied: float) -> FermiSea:
    """Fill `num_occupied` bands, given on a whole Γ-centred mesh with the shape (N1, N2, N3, band)."""
    from scipy.optimize import brentq

    mesh = energies.shape[:3]
    num_points = int(np.prod(mesh))
    # No Fermi energy lies outside these, whatever the bands do between the points.
    rank = int(np.ceil(num_occupied)) - 1
    bottoms = energies.min(axis=(0, 1, 2))
    tops = energies.max(axis=(0, 1, 2))
    fillings = (tops < np.sort(bottoms)[rank]).astype(float)
    active = np.flatnonzero((fillings == 0) & (bottoms <= np.sort(tops)[rank]))
    energies = energies[..., active]

    # The same holds for the mesh's cells, so only a few of them need tetrahedra.
    lowest, highest = _cell_ranges(energies)
    rank = int(np.ceil((num_occupied - fillings.sum()) * num_points)) - 1
    low = np.partition(lowest, rank, axis=None)[rank] - _ENERGY_PRECISION
    high = np.partition(highest, rank, axis=None)[rank] + _ENERGY_PRECISION
    fillings[active] = (highest < low).mean(axis=(0, 1, 2))
    *origins, bands = np.nonzero((highest >= low) & (lowest <= high))

    offsets = corner_offsets(cell, mesh)
    padded = np.pad(energies, [(0, 1), (0, 1), (0, 1), (0, 0)], mode='wrap')
    steps = np.ravel_multi_index((*np.moveaxis(offsets, -1, 0), 0), padded.shape)
    firsts = np.ravel_multi_index((*origins, bands), padded.shape)
    unsorted = padded.ravel()[firsts[:, None, None] + steps]  # (cell, tetrahedron, corner)
    corners = np.asfortranarray(ascending(unsorted).reshape(-1, 4))
    share = 1 / (len(offsets) * num_points)
    missing = num_occupied - fillings.sum()

    def excess(energy: float) -> float:
        cut = (corners[:, 0] < energy) & (corners[:, 3] > energy)
        filled = np.count_nonzero(corners[:, 3] <= energy) + filled_share(corners[cut], energy).sum()
        return float(share * filled - missing)

    fermi_energy = high
    if excess(high) > 0:
        fermi_energy = brentq(excess, low, high, xtol=_ENERGY_PRECISION)
    filled = filled_share(corners, fermi_energy).reshape(len(bands), -1).sum(axis=1)
    fillings[active] += share * np.bincount(bands, filled, minlength=len(active))

    densities = share * density(corners, fermi_energy)
    edges = np.diff(offsets, axis=1) / np.array(mesh) @ reciprocal_cell(cell)
    gradients = np.einsum('tae,cte->cta', np.linalg.inv(edges), np.diff(unsorted), optimize=True).reshape(-1, 3)
    return FermiSea(fermi_energy, fillings, float(densities.sum()), (gradients.T * densities) @ gradients)


def _cell_ranges(energies: RealArray) -> tuple[RealArray, RealArray]:
    """Return each band's lowest and highest energy at the eight corners of each cell of the mesh."""
    lowest = highest = energies
    for axis in range(3):
        lowest = np.minimum(lowest, np.roll(lowest, -1, axis))
        highest = np.maximum(highest, np.roll(highest, -1, axis))
    return lowest, highest
