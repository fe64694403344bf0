"""Overlaps M(k,b) = <u_k|u_{k+b}> on the whole mesh, each computed once for all the pairs that symmetry relates.

With ψ_k = gψ_i and ψ_{k+b} = g'ψ_j,

    M(k,b) = e^{-ib·t} K <ψ_i| e^{-ib'·r} |g⁻¹g' ψ_j>,    b' = g⁻¹b,

so pairs with the same (i, j, g⁻¹g', b') differ by a phase and a conjugation. This is an identity between plane-wave
sums: it holds also where the top band cuts a degenerate set.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, RealArray
from aiida_scdm.bloch.augmentation import Augmentation
from aiida_scdm.bloch.plane_waves import Bra, PlaneWaves, StateSource
from aiida_scdm.bloch.threads import stream
from aiida_scdm.bloch.unfolding import Unfolding
from aiida_scdm.crystal.symmetry import Quotients
from aiida_scdm.errors import UnfoldingError
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.kspace.neighbours import Neighbours

# Neighbours come from a cache of this many bytes, which holds at least this many k-points.
_CACHE_SIZE, _FEWEST_KPOINTS = 24_000_000, 16
_CONJUGATE, _TRANSPOSE = 1, 2


@dataclass(frozen=True)
class OverlapPattern:
    """How each M(k,b) follows from a distinct matrix. All three have the shape (num_kpoints, num_neighbours)."""

    matrices: IntArray
    forms: IntArray  # bit 1: conjugate; bit 2: transpose
    phases: ComplexArray

    def expand(self, distinct: ComplexArray) -> ComplexArray:
        """Return M with the shape (num_kpoints, num_neighbours, num_bands, num_bands)."""
        whole = np.empty((*self.matrices.shape, *distinct.shape[1:]), dtype=distinct.dtype)
        for form in np.unique(self.forms):
            variant = distinct.conj() if form & _CONJUGATE else distinct
            variant = variant.swapaxes(1, 2).copy() if form & _TRANSPOSE else variant
            whole[self.forms == form] = variant[self.matrices[self.forms == form]]
        whole *= self.phases[:, :, None, None].astype(whole.dtype)
        return whole


def distinct_pairs(unfolding: Unfolding, neighbours: Neighbours, cell: RealArray) -> tuple[IntArray, OverlapPattern]:
    """Return the pairs to compute, as rows (i, j, operation, b' × lcm(mesh)), and how the others follow."""
    size, operations = np.array(unfolding.mesh), unfolding.operations
    steps = np.rint(neighbours.vectors @ np.linalg.inv(reciprocal_cell(cell)) * size) / size
    first, second = unfolding.choices[:, None], unfolding.choices[neighbours.indices]
    quotients = Quotients.of(operations)
    # On a mesh with less symmetry than the crystal, b' is a whole number of steps only in this finer unit.
    unit = np.lcm.reduce(size)
    turned = np.rint(np.array([steps @ np.linalg.inv(op.reciprocal) for op in operations]) * unit).astype(int)
    turned_steps, step_codes = np.unique(turned.reshape(-1, 3), axis=0, return_inverse=True)
    step_codes = step_codes.reshape(turned.shape[:2])[unfolding.choices]
    shape = (len(unfolding.kpoints), len(unfolding.kpoints), len(operations), len(turned_steps))
    parts = (unfolding.sources[:, None], unfolding.sources[neighbours.indices], quotients.indices[first, second])
    codes = np.ravel_multi_index((*parts, step_codes), shape)

    reached = unfolding.kpoints[unfolding.sources][:, None] + turned_steps[step_codes] / unit
    inner = np.exp(-2j * np.pi * (reached * quotients.translations[first, second]).sum(axis=2))
    reverses = np.array([operation.reverses_time for operation in operations])[first]
    outer = np.exp(-2j * np.pi * np.array([steps @ operation.translation for operation in operations]))
    phases = np.where(reverses, inner.conj(), inner) * quotients.signs[first, second] * outer[unfolding.choices]
    forms = np.broadcast_to(reverses * _CONJUGATE, codes.shape)

    # M(k,b) = M(k+b,−b)† halves the work again.
    back = (neighbours.indices, np.abs(steps[:, None] + steps).sum(axis=2).argmin(axis=1))
    swap = codes[back] < codes
    distinct, matrices = np.unique(np.where(swap, codes[back], codes), return_inverse=True)
    *indices, step_index = np.unravel_index(distinct, shape)
    return np.column_stack([*indices, turned_steps[step_index]]), OverlapPattern(
        matrices.reshape(codes.shape).astype(np.int32),
        np.where(swap, forms[back] ^ (_CONJUGATE | _TRANSPOSE), forms).astype(np.int8),
        np.where(swap, phases[back].conj(), phases).astype(np.complex64),
    )


def compute_overlaps(
    source: StateSource, pairs: IntArray, unfolding: Unfolding, augmentation: Augmentation | None, threads: int = 1
) -> ComplexArray:
    """Return the matrix of each row of `distinct_pairs`, in single precision."""
    unit = np.lcm.reduce(unfolding.mesh)

    # Only without symmetry are there enough pairs for the reading to matter.
    budget = _CACHE_SIZE if 4 * len(unfolding.kpoints) > len(unfolding.sources) else 0

    @lru_cache(maxsize=max(budget // source(0).coefficients.nbytes, _FEWEST_KPOINTS))
    def load(index: int) -> tuple[PlaneWaves, ComplexArray]:
        states = source(index)
        return states, augmentation.project(states) if augmentation else np.empty(0)

    def from_one_kpoint(rows: IntArray) -> ComplexArray:
        states, own_projections = load(int(rows[0, 0]))
        bra, matrices = Bra(states), []
        for (second, choice), step in zip(rows[:, 1:3].tolist(), rows[:, 3:] / unit, strict=True):
            operation, (ket, projections) = unfolding.operations[choice], load(second)
            matrices.append(bra.overlap(ket.transformed(operation) if choice else ket, step))
            if augmentation:
                turned = augmentation.projectors.transform(projections, ket.kpoint, operation)
                matrices[-1] += augmentation.overlap(own_projections, turned, step)
        return np.array(matrices, dtype=np.complex64)

    groups = np.split(pairs, np.flatnonzero(np.diff(pairs[:, 0])) + 1)
    return np.concatenate(list(stream(from_one_kpoint, groups, threads)))


def check_symmetry(source: StateSource, energies: RealArray, unfolding: Unfolding) -> None:
    """Raise unless each operation maps the states at Γ onto states of the same energy.

    The states must be orthonormal in the plain sense. `energies` has the shape (computed points, num_bands).
    """
    states, levels = source(int(unfolding.sources[0])), energies[unfolding.sources[0]]
    bra = Bra(states)
    # The top set may lack some of its degenerate partners.
    complete = levels < levels[-1] - 0.1
    same_energy = np.abs(levels[:, None] - levels[complete]) < 0.05
    for choice in np.unique(unfolding.choices):
        matrix = bra.overlap(states.transformed(unfolding.operations[choice]), np.zeros(3))
        lost = 1 - (np.abs(matrix[:, complete]) ** 2 * same_energy).sum(axis=0).min(initial=1)
        if lost > 0.01:
            raise UnfoldingError(
                f'A symmetry operation of pw.x takes {lost:.0%} of a state at Γ out of its energy level.'
            )
