"""A plain H(R) that inherits the accuracy of the transformed interpolation.

On a mesh twice as fine, a correction δH(R) is fitted so that <m|δH(k)|n> = δ_mn δE_n, where δE is what the transform
adds to the plain eigenvalues. Only the low bands, and only pairs of nearly equal energy, carry weight. All else is
free to take up the correction, which is why a short list of R is enough.
"""

from collections.abc import Iterator

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray, dagger
from aiida_scdm.model.distance import band_distance
from aiida_scdm.model.operator import Operator, WignerSeitz
from aiida_scdm.model.wannier import TransformedModel, WannierModel

# The range of δH in units of the mesh's supercell, and by what factor that range can be expected to lower the error
_RANGES = ((1.0, 3.5), (1.25, 5.5), (1.5, np.inf))
_STEPS, _STEPS_BETWEEN_CHECKS = 24, 8
# Å. Centres are symmetric only as far as the minimizer has converged, and a broken tie splits degenerate bands.
TIE_TOLERANCE = 0.1
_NEAR = 0.3  # eV: closer levels mix, so their off-diagonal elements count too


def refine(
    model: WannierModel,
    supercell: WignerSeitz,
    centres: RealArray,
    cell: RealArray,
    probes: RealArray,
    top: float,
    frozen_max: float,
    goal: float,
) -> Operator:
    """Return the shortest plain model whose bands below `top` are within `goal` (η₂, meV) of `model.bands`.

    If none is, return the nearest. On the mesh, the eigenvalues up to `frozen_max` stay as they are.
    """
    target = model.bands(probes)
    best, least = model.plain, band_distance(model.plain.bands(probes), target, top).rms
    if least <= goal or model.transformed is None:
        return best
    fit = _Fit(model.plain, model.transformed, _scaled(supercell.mesh, 2), top)
    exact = np.linalg.eigvalsh(model.plain.on_mesh(supercell.mesh))
    for scale in [scale for scale, gain in _RANGES if least <= gain * goal]:
        support = (
            supercell
            if scale == 1
            else WignerSeitz.around(centres, cell, _scaled(supercell.mesh, scale), TIE_TOLERANCE)
        )
        for correction in fit.solve(support):
            refined = model.plain + correction
            energies, vectors = np.linalg.eigh(refined.on_mesh(supercell.mesh))
            drift = np.where(exact <= frozen_max + 1e-9, exact - energies, 0)
            refined = refined + supercell.interpolate((vectors * drift[:, None]) @ dagger(vectors))
            error = band_distance(refined.bands(probes), target, top).rms
            if error < 0.9 * least or error <= goal:
                best, least = refined, error
            if least <= goal:
                return best
    return best


def _scaled(mesh: Mesh, scale: float) -> Mesh:
    first, second, third = (int(np.ceil(scale * size)) if size > 1 else 1 for size in mesh)
    return first, second, third


class _Fit:
    """The weighted least-squares problem, solved by conjugate gradients in single precision."""

    def __init__(self, plain: Operator, model: TransformedModel, mesh: Mesh, top: float) -> None:
        from scipy.special import erfc

        energies, vectors = np.linalg.eigh(plain.on_mesh(mesh))
        shifts = model.corrections(energies, np.linalg.eigvalsh(model.hoppings.on_mesh(mesh)))
        low = max(int((energies < model.handover + 0.5).sum(axis=1).max()), 1)
        energies = energies[:, :low]
        weights = 0.45 * erfc((energies - top - 0.6) / 0.4) + 0.05 * erfc((energies - model.handover + 0.3) / 0.4)
        closeness = 1 / (1 + ((energies[:, :, None] - energies[:, None]) / _NEAR) ** 2)
        self._weights = (np.sqrt(weights[:, :, None] * weights[:, None]) * closeness).astype(np.float32)
        self._targets = (shifts[:, :low, None] * np.eye(low)).astype(np.complex64)
        self._kets = vectors[:, :, :low].astype(np.complex64)
        self._bras = dagger(self._kets).copy()
        self._shape = (*mesh, *vectors.shape[1:])

    def solve(self, support: WignerSeitz) -> Iterator[Operator]:
        """Yield better and better corrections that have hoppings only where `support` has."""
        from scipy.fft import fftn, ifftn

        used = np.nonzero(support.weights)
        cells = np.ravel_multi_index((*support.vectors[used[0]].T, *used[1:]), self._shape, mode='wrap')

        def to_bands(hoppings: ComplexArray) -> ComplexArray:
            box = np.zeros(self._shape, dtype=np.complex64)
            np.add.at(box.ravel(), cells, hoppings)
            matrices = ifftn(box, axes=(0, 1, 2), norm='forward', overwrite_x=True)
            return self._bras @ matrices.reshape(-1, *self._shape[3:]) @ self._kets

        def to_hoppings(elements: ComplexArray) -> ComplexArray:
            matrices = (self._kets @ (self._weights * elements) @ self._bras).reshape(self._shape)
            return fftn(matrices, axes=(0, 1, 2), norm='forward', overwrite_x=True).ravel()[cells]

        residual = direction = to_hoppings(self._targets)
        solution, size = np.zeros_like(residual), float(np.vdot(residual, residual).real)
        for step in range(1, _STEPS + 1):
            image = to_hoppings(to_bands(direction))
            length = size / max(float(np.vdot(direction, image).real), 1e-30)
            solution, residual = solution + length * direction, residual - length * image
            previous, size = size, float(np.vdot(residual, residual).real)
            direction = residual + size / max(previous, 1e-30) * direction
            if step % _STEPS_BETWEEN_CHECKS == 0:
                hoppings = np.zeros(support.weights.shape, dtype=complex)
                hoppings[used] = solution
                # The vectors ascend, so the mirrored list holds −R.
                yield Operator(support.vectors, (hoppings + dagger(hoppings[::-1])) / 2)
