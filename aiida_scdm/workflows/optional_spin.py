"""For `--spin auto`: going on without spin where the moments of a collinear scf vanish."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

_VANISHED = 0.05  # μB in the cell, without regard to sign. A converged scf of a non-magnet leaves less.
_SPIN_KEYWORDS = ('nspin', 'starting_magnetization', 'tot_magnetization', 'starting_ns_eigenvalue')
_LOST_MOMENTS = 'scdm_moments_vanished'  # an extra of the scf that ran again without spin


def have_vanished(results: Any) -> bool:
    """Say whether the `output_parameters` of an scf are those of a collinear one that ended with no moments."""
    return bool(results.get('lsda')) and results.get('absolute_magnetization', _VANISHED) < _VANISHED


def without_spin(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters of a collinear scf as those of one without spin."""
    system = {key: value for key, value in parameters['SYSTEM'].items() if not key.startswith(_SPIN_KEYWORDS)}
    return {**parameters, 'SYSTEM': system}


def note_lost_moments(scf: orm.CalcJobNode) -> None:
    """Mark an scf, so that no summary that rests on it advises to try spin."""
    scf.base.extras.set(_LOST_MOMENTS, True)


def has_lost_moments(scf: orm.CalcJobNode | None) -> bool:
    """Say whether an scf has that mark."""
    return scf is not None and bool(scf.base.extras.get(_LOST_MOMENTS, False))
