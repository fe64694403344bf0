"""Effective masses at a band edge: m = ħ² / (∂²E/∂k²), in electron masses.

Where bands meet at the edge, as the holes of silicon do, the curvature depends on the direction in a way that no
tensor describes. The edge is then called warped. Its masses are those of the tensor that fits the outermost band best.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.properties.electrons import Electrons, Referee
from aiida_scdm.properties.extrema import Height, dispersive_axes, fit_quadratic_form, half_star

_FREE_CURVATURE = 7.619964  # ħ² / m of the free electron, in eV Å²
_RISE = 0.003  # eV above the edge, at which the curvature is taken: above the bands' noise, and still parabolic
_TRIAL_RADIUS = 0.02  # 1/Å
_RADII = (0.003, 0.05)  # 1/Å, the smallest and the largest
_WIDER = 1.5  # the ratio of two radii that are compared
_WARPING = 0.05  # the misfit of a tensor, relative to the mean curvature, from which an edge is warped
_NUM_DIRECTIONS = 60  # for a warped edge
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_SAME_KPOINT = 1e-3  # fractional
_FLATTEST = 1e-3  # eV Å²; a mass of several thousands means a flat band


@dataclass(frozen=True)
class Masses:
    """The principal masses, ascending, with one for each direction in which the bands disperse."""

    principal: RealArray
    errors: RealArray | None
    warped: bool
    extremes: RealArray  # the lightest and the heaviest mass among the directions that were tried


@dataclass(frozen=True)
class Stencil:
    """Pairs of points on either side of an edge, at two radii in 1/Å."""

    centre: RealArray  # fractional
    steps: RealArray  # (direction, 3): fractional, each 1/Å long
    inner: float
    outer: float

    @property
    def kpoints(self) -> RealArray:
        """The fractional points."""
        radii = np.array([self.outer, -self.outer, self.inner, -self.inner])
        return self.centre + (radii[:, None, None] * self.steps).reshape(-1, 3)

    def curvatures(self, source: Electrons | Referee, height: Height) -> RealArray:
        """Return ∂²E/∂k² in eV Å² along each direction."""
        outer, inner = height(source.bands(self.kpoints)).reshape(2, 2, -1).sum(axis=1)
        return (outer - inner) / (self.outer**2 - self.inner**2)


@dataclass(frozen=True)
class Curvature:
    """What the model alone says of an edge. Curvatures are in eV Å²."""

    principal: RealArray
    stencil: Stencil  # along the principal axes
    extremes: RealArray  # the largest and the smallest among the directions that were tried
    warped: bool


def fit_curvature(electrons: Electrons, kpoint: RealArray, height: Height, degenerate: bool) -> Curvature:
    """Return the model's curvature at a minimum of `height`."""
    axes = dispersive_axes(electrons)
    directions = half_star(len(axes))
    trial = Stencil(kpoint, axes, 0, _TRIAL_RADIUS).curvatures(electrons, height).mean()
    radius = float(np.clip(np.sqrt(2 * _RISE / max(trial, _FLATTEST)), *_RADII))
    stencil = Stencil(kpoint, directions @ axes, 0, radius)
    if degenerate:
        # The model splits such a level a little. Between two rings, that shift cancels.
        stencil = replace(stencil, inner=radius, outer=_WIDER * radius)
    along = stencil.curvatures(electrons, height)
    tensor = fit_quadratic_form(directions, along)
    fitted = np.einsum('di,ij,dj->d', directions, tensor, directions)
    warped = bool(np.abs(along - fitted).max() > _WARPING * abs(along.mean()))
    if warped:  # so few directions would bias the tensor
        directions = np.concatenate([directions, _even_directions(len(axes))])
        along = replace(stencil, steps=directions @ axes).curvatures(electrons, height)
        tensor = fit_quadratic_form(directions[len(fitted) :], along[len(fitted) :])
    principal, vectors = np.linalg.eigh(_symmetrized(tensor, electrons, kpoint))
    return Curvature(principal, replace(stencil, steps=vectors.T @ axes), np.array([along.max(), along.min()]), warped)


def _even_directions(dimension: int) -> RealArray:
    """Return unit vectors that cover half a circle, or half a sphere in a spiral."""
    steps = (np.arange(_NUM_DIRECTIONS) + 0.5) / _NUM_DIRECTIONS
    if dimension == 2:
        return np.column_stack([np.cos(np.pi * steps), np.sin(np.pi * steps)])
    angles = _GOLDEN_ANGLE * np.arange(_NUM_DIRECTIONS)
    radii = np.sqrt(1 - steps**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), steps])


def _symmetrized(tensor: RealArray, electrons: Electrons, kpoint: RealArray) -> RealArray:
    """Return the mean of a tensor, given in the `dispersive_axes`, over the operations that keep a k-point."""
    matrices = electrons.group.reciprocal
    moves = kpoint @ matrices - kpoint
    little_group = matrices[np.abs(moves - np.rint(moves)).max(axis=1) < _SAME_KPOINT]
    axes = dispersive_axes(electrons)
    turns = axes @ little_group @ np.linalg.pinv(axes)
    return (turns @ tensor @ turns.swapaxes(1, 2)).mean(axis=0)


def effective_masses(electrons: Electrons, fit: Curvature, height: Height) -> Masses | None:
    """Return the masses as the referee corrects them, or None where the band is flat."""
    stencil = fit.stencil
    narrow = stencil.curvatures(electrons, height)
    wider = replace(stencil, inner=_WIDER * stencil.inner, outer=_WIDER * stencil.outer)
    uncertainty = np.abs(wider.curvatures(electrons, height) - narrow)
    band_error = electrons.error
    correction = np.zeros(1)
    if electrons.referee:
        band_error = electrons.referee.error
        correction = stencil.curvatures(electrons.referee, height) - narrow
        uncertainty += np.abs(correction)
    if fit.warped:  # its principal axes mean little
        correction = correction.mean(keepdims=True)
        uncertainty[:] = uncertainty.max()
    curvatures = fit.principal + correction
    extremes = fit.extremes + correction.mean()
    if min(curvatures.min(), extremes.min()) < _FLATTEST:
        return None

    order = np.argsort(-curvatures)
    masses = _FREE_CURVATURE / curvatures
    errors = None
    if band_error:
        uncertainty += band_error.rms * electrons.reach**2
        errors = (masses * uncertainty / curvatures)[order]
    return Masses(masses[order], errors, fit.warped, _FREE_CURVATURE / extremes)
