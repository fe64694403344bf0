"""From a gauge to the models of one spin channel: the best transform, and the refined H(R)."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_scdm.arrays import ComplexArray, Mesh, RealArray
from aiida_scdm.gauge.constraints import impose_windows
from aiida_scdm.ht.referee import probe_points
from aiida_scdm.kspace.mesh import mesh_kpoints
from aiida_scdm.model.distance import REACH
from aiida_scdm.model.operator import Operator, WignerSeitz, rotate_to_gauge
from aiida_scdm.model.refinement import TIE_TOLERANCE, refine
from aiida_scdm.model.symmetrize import Action, ModelSymmetry, on_common_vectors
from aiida_scdm.model.transform import Transform
from aiida_scdm.model.wannier import TransformedModel, WannierModel, entangled_transforms, isolated_transforms
from aiida_scdm.selection.accuracy import model_distance
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.selection.prescribed import Prescribed

_HELD_WHOLE = 1 - 1e-4  # the weight of a frozen state in a gauge of single precision
_ASSUMED_GAP = 4.0  # eV above an isolated set, where no higher band was computed
# eV above the level. From just above this or the frozen window, whichever is higher, the plain bands stand.
_LOWEST_HANDOVER = REACH + 1
_HANDOVER_MARGIN = 0.5


@dataclass(frozen=True)
class Models:
    """The functions' own H(R) with f(H)(R), and the plain H(R) that is fitted to their bands."""

    wannier: WannierModel
    refined: Operator


def exact_gauge(gauge: ComplexArray, energies: RealArray, attempt: Attempt) -> ComplexArray:
    """Return a stored gauge in double precision again, so that it gives the frozen eigenvalues exactly."""
    held_whole = (np.abs(gauge) ** 2).sum(axis=2) > _HELD_WHOLE
    return impose_windows(gauge, attempt.frozen(energies) & held_whole)


def build_models(
    energies: RealArray,
    gauge: ComplexArray,
    centres: RealArray,
    cell: RealArray,
    mesh: Mesh,
    level: float,
    attempt: Attempt,
    tolerance: float,
    referee: RealArray | None,
    symmetry: ModelSymmetry | None = None,
) -> Models:
    """Return the models of a gauge (mesh point, band, function), with the `energies` (mesh point, band) in eV.

    `referee` holds the HT bands at `probe_points`; with it, the best of a few transforms is taken. `tolerance` is η₂
    in meV. With a `symmetry`, every H(R) is its own average over that group.
    """
    isolated = _isolated_bands(attempt)
    if isolated is not None:
        highest = energies[:, isolated].max()
        next_band = energies[:, isolated.stop :].min(initial=highest + _ASSUMED_GAP)
    energies = energies[:, : attempt.num_bands]
    gauge = exact_gauge(gauge, energies, attempt)
    if isinstance(attempt, Prescribed):
        supercell = attempt.supercell(centres, cell, mesh)
        kpoints = mesh_kpoints(mesh) + attempt.offset
    else:
        supercell = WignerSeitz.around(centres, cell, mesh, TIE_TOLERANCE)
        kpoints = None

    def interpolate(eigenvalues: RealArray) -> Operator:
        return _symmetric(supercell.interpolate(rotate_to_gauge(eigenvalues, gauge), kpoints), symmetry)

    plain = interpolate(energies)
    if isinstance(attempt, Prescribed) and not attempt.wants_transform:
        return Models(WannierModel(plain), plain)
    if not attempt.starts_at_first_band and not attempt.parts:
        # The transform damps the upper edge of a model, and a window in the middle of the spectrum has two.
        return Models(WannierModel(plain), plain)

    if isolated is not None:
        exact_below = np.inf
        handover = np.inf
        transforms = isolated_transforms(highest, next_band)
    else:
        exact_below = -np.inf if attempt.frozen_max is None else attempt.frozen_max
        handover = max(exact_below, level + _LOWEST_HANDOVER) + _HANDOVER_MARGIN
        transforms = entangled_transforms(level, exact_below)

    def transformed(transform: Transform) -> WannierModel:
        return _paired(plain, TransformedModel(interpolate(transform.forward(energies)), transform, handover))

    if isinstance(attempt, Prescribed):  # its H(R) must stay the one that Wannier90's programs expect
        return Models(transformed(transforms[0]), plain)
    probes = probe_points(mesh)
    if referee is None:
        best = transformed(transforms[0])
        error = 0.0
    else:
        candidates = [WannierModel(plain), *map(transformed, transforms)]
        errors = [model_distance(candidate.bands(probes), referee, attempt, level).rms for candidate in candidates]
        best = candidates[int(np.argmin(errors))]
        error = min(errors)
    # Following the transformed bands more closely than they follow the truth would only lengthen the list of R.
    goal = max(tolerance, error) / 2
    _, top = attempt.judged_range(level)
    refined = refine(best, supercell, centres, cell, probes, top, exact_below, goal)
    return Models(best, _symmetric(refined, symmetry))


def swapped_models(models: Models, swap: Action) -> Models:
    """Return the models of the other spin channel, where an operation takes one channel to the other."""

    def image(operator: Operator) -> Operator:
        return Operator(*swap.apply(operator.vectors, operator.hoppings))

    transformed = models.wannier.transformed
    wannier = WannierModel(image(models.wannier.plain))
    if transformed is not None:
        wannier = _paired(wannier.plain, replace(transformed, hoppings=image(transformed.hoppings)))
    return Models(wannier, image(models.refined))


def _paired(plain: Operator, transformed: TransformedModel) -> WannierModel:
    """H(R) and f(H)(R) are stored with one list of lattice vectors."""
    if not np.array_equal(plain.vectors, transformed.hoppings.vectors):
        plain, hoppings = on_common_vectors([plain, transformed.hoppings])
        transformed = replace(transformed, hoppings=hoppings)
    return WannierModel(plain, transformed)


def _symmetric(operator: Operator, symmetry: ModelSymmetry | None) -> Operator:
    if symmetry is None:
        return operator
    return Operator(*symmetry.average(operator.vectors, operator.hoppings))


def _isolated_bands(attempt: Attempt) -> slice | None:
    """Return the bands that the model holds whole, if it holds nothing else."""
    if attempt.is_isolated:
        return slice(0, attempt.num_bands)
    if attempt.parts and attempt.parts[0].is_isolated:
        first = attempt.parts[0].first_band or 0
        return slice(first, first + attempt.num_wann)
    return None
