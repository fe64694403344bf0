"""The position operator r_mn(R) = <0m|r|Rn>, from the overlaps N(k,b) = U(k)† M(k,b) U(k+b).

    r_mn(R) = τ_n δ_mn δ_R0 + (i/N_k) Σ_{k,b} w_b b e^{−ik·R} e^{ib·(τ_m + τ_n − R)/2} N_mn(k,b)

The last phase expands e^{−ib·r} about the point halfway between the two functions. That makes r(R) Hermitian, and
independent of the origin but for the centres τ.

Between the functions of an isolated set of bands, N is close to the exponential of the Berry connection along b. Its
logarithm then takes the place of N, which removes most of the error of the finite difference. With entangled bands the
error comes from the kinks of the gauge, and the logarithm does not help.
"""

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray, dagger
from aiida_scdm.kspace.neighbours import Neighbours
from aiida_scdm.model.operator import Operator, WignerSeitz

_DAMPING = 1 - 1e-4


def position_operator(
    overlaps: ComplexArray,
    neighbours: Neighbours,
    centres: RealArray,
    cell: RealArray,
    supercell: WignerSeitz,
    kpoints: RealArray | None = None,
    is_isolated: bool = False,
) -> Operator:
    """Return r(R) in Å, from N(k,b) with the shape (mesh point, neighbour, function, function).

    `kpoints` are needed only for a mesh that is shifted or in another order than `mesh_kpoints`.
    """
    displacements = supercell.vectors @ cell
    num_wann = len(centres)
    hoppings = np.zeros((len(displacements), 3, num_wann, num_wann), dtype=complex)
    for index, (vector, weight) in enumerate(zip(neighbours.vectors, neighbours.weights, strict=True)):
        halves = np.exp(0.5j * centres @ vector)
        centred = halves[:, None] * overlaps[:, index] * halves
        if is_isolated:
            centred = _logarithm(centred)
        moments = supercell.interpolate(centred, kpoints).hoppings
        moments *= np.exp(-0.5j * displacements @ vector)[:, None, None]
        hoppings += 1j * weight * vector[:, None, None] * moments[:, None]
    home = np.flatnonzero(~supercell.vectors.any(axis=1))[0]
    diagonal = np.arange(num_wann)
    hoppings[home, :, diagonal, diagonal] = centres
    return Operator(supercell.vectors, hoppings).hermitian_part()


def _logarithm(overlaps: ComplexArray) -> ComplexArray:
    """Return the logarithm of the unitary part W of each matrix. (1 − W)/(1 + W) has its eigenvectors."""
    left, _, right = np.linalg.svd(overlaps.astype(complex))
    unitary = left @ right
    identity = np.eye(unitary.shape[-1])
    # The damping keeps an eigenvalue of exactly −1, which symmetry can give on a very coarse mesh, from being a pole.
    cayley = 1j * np.linalg.solve(identity + _DAMPING * unitary, identity - _DAMPING * unitary)
    tangents, vectors = np.linalg.eigh((cayley + dagger(cayley)) / 2)
    return 2j * (vectors * np.arctan(tangents)[:, None]) @ dagger(vectors)
