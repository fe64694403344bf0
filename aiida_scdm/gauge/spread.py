"""The spread of Wannier functions and its gradient (Marzari & Vanderbilt 1997, Eqs. 31 to 36)."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.crystal.lattice import nearest_translations
from aiida_scdm.kspace.neighbours import Neighbours

_ELEMENTS_IN_CACHE = 50_000  # k-points are taken in batches of this size, so that a product is used while it is hot
_LEAST_MODULUS = 1e-12  # of |N_nn|², which the gradient divides by


@dataclass(frozen=True)
class Spread:
    """Centres in Å and spreads in Å². A centre is defined up to a vector of the mesh's supercell."""

    centres: RealArray  # (num_wann, 3), Cartesian
    spreads: RealArray  # (num_wann,)
    total: float
    invariant: float  # Ω_I, which depends on the subspace alone


class SpreadFunctional:
    """Ω(U) in the precision of the overlaps. The other methods refer to the gauge of the last call.

    Phases are taken relative to an estimate of each centre, which keeps them away from the branch cut. Without
    `guided`, they are the principal values.
    """

    def __init__(self, overlaps: ComplexArray, neighbours: Neighbours, num_wann: int, guided: bool = True) -> None:
        self._guided = guided
        self.overlaps = overlaps
        self.neighbours = neighbours
        self._basis = _shortest_basis(neighbours.vectors)
        self._dual = np.linalg.inv(neighbours.vectors[self._basis])
        # (M(k,b) U(k+b))ᵀ: with the bands last, each sum over them runs through adjacent memory.
        self._moved = np.empty((*overlaps.shape[:2], num_wann, overlaps.shape[2]), overlaps.dtype)
        self._diagonal = np.empty(self._moved.shape[:3], overlaps.dtype)  # N_nn(k,b)

    def __call__(self, gauge: ComplexArray) -> float:
        vectors = self.neighbours.vectors
        weights = self.neighbours.weights
        self._rows = np.ascontiguousarray(gauge.mT, dtype=self.overlaps.dtype)
        size = max(1, _ELEMENTS_IN_CACHE // self._moved[0].size)
        for start in range(0, len(gauge), size):
            part = slice(start, start + size)
            np.matmul(self._rows[self.neighbours.indices[part]], self.overlaps[part].mT, out=self._moved[part])
            np.vecdot(self._rows[part, None], self._moved[part], out=self._diagonal[part])
        estimate = -self._dual @ np.angle(self._diagonal.sum(axis=0)[self._basis])
        if not self._guided:
            estimate[:] = 0
        self._phases = np.angle(self._diagonal * np.exp(1j * vectors @ estimate).astype(self.overlaps.dtype))
        correction = -(weights * vectors.T) @ self._phases.mean(axis=0, dtype=float)
        self._phases += (vectors @ correction).astype(self._phases.dtype)  # φ + b·r
        self._moduli = self._diagonal.real**2 + self._diagonal.imag**2
        self.centres = (estimate + correction).T
        self.spreads = weights @ (1 - self._moduli + self._phases**2).mean(axis=0, dtype=float)
        return float(self.spreads.sum())

    def gradient(self) -> ComplexArray:
        """Return G with dΩ = Re Σ conj(G) dU (Damle, Levitt & Lin 2019, Appendix A, with the missing w_b)."""
        scale = (-4 / len(self._rows) * self.neighbours.weights[:, None]).astype(self._phases.dtype)
        factors = scale * (1 + 1j * (self._phases / np.maximum(self._moduli, _LEAST_MODULUS))) * self._diagonal.conj()
        return (np.ascontiguousarray(factors.mT)[:, :, None] @ self._moved.swapaxes(1, 2))[:, :, 0].mT

    def spread(self) -> Spread:
        """Return the centres and the spreads, with Ω_I."""
        rotated = self._moved.reshape(len(self._rows), -1, self._rows.shape[2]) @ dagger(self._rows)
        invariant = invariant_spread(rotated.reshape(*self._diagonal.shape, -1), self.neighbours)
        return Spread(self._gathered_centres(), self.spreads, float(self.spreads.sum()), invariant)

    def _gathered_centres(self) -> RealArray:
        """Return the images nearest to the mean centre, so that a layer or molecule stays in one piece."""
        supercell = 2 * np.pi * self._dual.T
        mean = self._dual @ np.angle(np.exp(1j * self.neighbours.vectors[self._basis] @ self.centres.T).sum(axis=1))
        mean += nearest_translations(mean[None], supercell)[0] @ supercell
        return self.centres + nearest_translations(self.centres - mean, supercell) @ supercell


def measure_spread(overlaps: ComplexArray, gauge: ComplexArray, neighbours: Neighbours) -> Spread:
    """Return the spread of a gauge (num_kpoints, num_bands, num_wann), in the precision of the overlaps.

    `overlaps` holds M_mn(k,b) = <u_mk|u_n,k+b>, with the shape (num_kpoints, num_neighbours, num_bands, num_bands).
    """
    functional = SpreadFunctional(overlaps, neighbours, gauge.shape[2])
    functional(gauge)
    return functional.spread()


def near_atoms(spread: Spread, positions: RealArray, cell: RealArray, mesh: Mesh) -> Spread:
    """Move each centre by a vector of the mesh's supercell, which changes no function, to be near the atoms."""
    if not len(positions):
        return spread
    supercell = np.array(mesh)[:, None] * cell
    separations = (spread.centres[:, None] - positions).reshape(-1, 3)
    moves = nearest_translations(separations, supercell) @ supercell
    distances = np.linalg.norm(separations + moves, axis=1).reshape(-1, len(positions))
    functions = np.arange(len(distances))
    return replace(spread, centres=spread.centres + moves[functions * len(positions) + distances.argmin(axis=1)])


def rotate_overlaps(overlaps: ComplexArray, gauge: ComplexArray, neighbours: Neighbours) -> ComplexArray:
    """Return N(k,b) = U(k)† M(k,b) U(k+b)."""
    return dagger(gauge)[:, None] @ (overlaps @ gauge[neighbours.indices])


def invariant_spread(rotated: ComplexArray, neighbours: Neighbours) -> float:
    """Return Ω_I from N(k,b) (Eq. 34)."""
    flat = rotated.reshape(*rotated.shape[:2], -1)
    return float(neighbours.weights @ (rotated.shape[2] - np.vecdot(flat, flat).real.mean(axis=0, dtype=float)))


def _shortest_basis(vectors: RealArray) -> list[int]:
    """Return the indices of the three shortest independent vectors. They generate all the others."""
    lengths = np.linalg.norm(vectors, axis=1)
    chosen: list[int] = []
    for index in np.argsort(lengths.round(6), kind='stable'):
        trial = [*chosen, int(index)]
        if len(chosen) < 3 and np.linalg.matrix_rank(vectors[trial] / lengths[trial, None], tol=1e-6) == len(trial):
            chosen = trial
    return chosen
