"""Codiagonalization by Givens rotations (Mustafa et al. 2015, Appendix B)."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray

_MAX_SWEEPS = 100
_TOLERANCE = 1e-5  # of the sum's size
_MAX_NEWTON_STEPS = 50  # a handful are needed
_UNIT_TOLERANCE = 1e-10  # of the norm of a unit vector
_LEAST_COSINE = 1e-4  # below it the rotation is an exchange, whose phase is noise


def codiagonalize(matrices: ComplexArray, weights: RealArray, start: ComplexArray, count: int) -> ComplexArray:
    """Return the W with `count` orthonormal columns that minimizes Σ_α t_α Σ_i |(W† X_α W)_ii|² (Eq. B1).

    `matrices` has the shape (num_matrices, size, size). `start` is unitary, and its first columns are the first W.
    """
    unitary = start.astype(complex)
    rotated = np.ascontiguousarray((unitary.conj().T @ matrices @ unitary).transpose(1, 2, 0))
    last = np.inf
    for _ in range(_MAX_SWEEPS):
        for i in range(count):
            for j in range(i + 1, len(unitary)):
                pair = slice(i, j + 1, j - i)
                givens = _best_rotation(rotated[pair, pair], weights, both=j < count)
                unitary[:, pair] = unitary[:, pair] @ givens
                rotated[:, pair] = givens.T @ rotated[:, pair]
                rotated[pair] = (givens.conj().T @ rotated[pair].reshape(2, -1)).reshape(2, len(unitary), -1)
        squares = (np.abs(np.diagonal(rotated)[:, :count]) ** 2).sum(axis=1)
        if last - weights @ squares < _TOLERANCE * (np.abs(weights) @ squares):
            break
        last = weights @ squares
    return unitary[:, :count]


def minimize_on_sphere(quadratic: RealArray, linear: RealArray) -> RealArray:
    """Return the unit vector x that minimizes xᵀQx + pᵀx (Eqs. B10 to B17).

    χ, the least eigenvalue of Eq. B11, solves |(Q − χ)⁻¹ p / 2| = 1 below the spectrum of Q. Newton's method on the
    inverse of that norm rises to it monotonically, and stays exact where χ is an eigenvalue of Q.
    """
    values, vectors = np.linalg.eigh(quadratic)
    gaps = values - values[0]
    pull = -linear @ vectors / 2
    rounding = max(1e-14 * (gaps[-1] + np.abs(pull).max()), 1e-100)
    shift = max((np.abs(pull) - gaps).max(), rounding)  # Q's least eigenvalue less χ
    for _ in range(_MAX_NEWTON_STEPS):
        solution = pull / (gaps + shift)
        norm = np.sqrt(solution @ solution)
        if norm < 1 + _UNIT_TOLERANCE:
            break
        shift += (norm - 1) * norm**2 / (solution @ (solution / (gaps + shift)))
    if norm < 1 - _UNIT_TOLERANCE:
        solution[0] = np.copysign(np.sqrt(1 - solution[1:] @ solution[1:]), vectors[0, 0])
    return vectors @ solution / np.sqrt(solution @ solution)


def _best_rotation(block: ComplexArray, weights: RealArray, both: bool) -> ComplexArray:
    """Return the rotation of Eq. B3 for the 2×2 blocks (i, j). With `both`, the element jj counts too."""
    (ii, ij), (ji, jj) = block
    z = np.array([ii - jj, -(ij + ji), 1j * (ij - ji)]) / 2  # Eq. B8
    weighted = weights * z
    quadratic = (weighted @ z.conj().T).real
    linear = np.zeros(3)
    if not both:
        linear = (weighted @ (ii + jj).conj()).real  # Eq. B7, with the whole sum conjugated
    x = minimize_on_sphere(quadratic, linear)
    cosine = np.sqrt(max(1 + x[0], 0) / 2)
    sine = np.sqrt(1 - cosine**2)
    if cosine > _LEAST_COSINE:
        sine = (x[1] + 1j * x[2]) / (2 * cosine)
    givens = np.array([[cosine, sine], [-np.conj(sine), cosine]])
    return givens / np.hypot(cosine, abs(sine))
