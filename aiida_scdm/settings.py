"""The choices that a user may make. Whatever is left at `None` is chosen from the calculation."""

import difflib
import math
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from aiida_scdm.errors import InputError
from aiida_scdm.methods import LOCALIZERS, ORBITAL_LOCALIZER, ORBITAL_START, STARTS, requested_properties
from aiida_scdm.orbital_names import AUTOMATIC, NO_ORBITALS, parse_orbitals

_SIGNED = ('num_excluded', 'mu', 'frozen_min', 'frozen_max', 'frozen_projectability')  # other numbers are positive
_TYPE_NAMES = {int: 'a whole number', float: 'a finite number', bool: 'true or false', str: 'text'}
# These act on HT's bands too. All others concern the Wannier functions alone.
_HT_SETTINGS = ('route', 'kpoints_distance', 'symmetry', 'num_bands', 'num_excluded', 'tolerance', 'validate')
_REPLACED_BY_ORBITALS = ('num_wann', 'valence_only', 'conduction_only', 'method', 'opf_lambda', 'window', 'mu', 'sigma')


@dataclass(frozen=True)
class Settings:
    """The arguments of `wannierize`, and the `parameters` input of the workchains. Energies are pw.x's, in eV."""

    route: Literal['native', 'standard'] = 'native'
    kpoints_distance: float = 0.2  # 1/Å, with 2π
    symmetry: bool = True  # false: an nscf on the full mesh
    num_bands: int | None = None  # computed by pw.x, the excluded ones too
    num_excluded: int | None = None  # the lowest bands, left out
    num_wann: int | None = None
    valence_only: bool = False
    method: str = 'scdm'  # a name in `STARTS`
    opf_lambda: float = 1.0
    window: Literal['isolated', 'erfc', 'gaussian'] | None = None
    mu: float | None = None
    sigma: float | None = None
    frozen_min: float | None = None
    frozen_max: float | None = None
    frozen_projectability: float | None = None  # freeze the states above this projectability too
    localizer: str | None = None  # a name in `LOCALIZERS`, or None for that of the route
    max_steps: int = 2000  # of the minimizer
    convergence: float | None = None  # change of the spread in a step, Å²
    tolerance: float = 3.0  # η₂ of the `wannier` bands in meV; `tight_binding` may be off by twice as much
    max_tries: int = 4
    hopping_range: float | None = None  # Å; longer hoppings are dropped, and the others fitted again
    smallest_hopping: float | None = None  # weaker ones likewise
    validate: bool = False
    plot_functions: bool = False
    properties: str = 'none'  # beside the cheap ones: a list such as 'topology,hall', or 'all'
    orbitals: str = NO_ORBITALS  # which the functions are to be: 'auto', or a list such as 'V:t2g O:p'
    conduction_only: bool = False

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> 'Settings':
        """Return the settings with these values, or say which name is unknown."""
        names = [field.name for field in fields(cls)]
        for name in values:
            if name not in names:
                known = difflib.get_close_matches(name, names, n=1) or names
                raise InputError(f'There is no parameter {name!r}. Use {", ".join(known)}.')
        return cls(**values)

    @property
    def has_orbitals(self) -> bool:
        """Whether the functions are to be named orbitals."""
        return self.orbitals != NO_ORBITALS

    @property
    def keeps_atomic_orbitals(self) -> bool:
        """Whether the functions are the projections of all atomic orbitals, with states frozen by projectability."""
        is_recipe = self.method == 'atomic' and self.localizer == 'none' and self.frozen_projectability is not None
        choices = ('num_wann', 'valence_only', 'window', 'mu', 'sigma', 'frozen_min')
        return is_recipe and not any(map(self.is_given, choices))

    @property
    def chosen_method(self) -> str:
        """The name of the start that runs."""
        if self.has_orbitals:
            return ORBITAL_START
        return self.method

    @property
    def chosen_localizer(self) -> str:
        """The name of the localizer that runs."""
        if self.has_orbitals and self.localizer != 'none':
            return ORBITAL_LOCALIZER
        if self.localizer:
            return self.localizer
        if self.route == 'standard':
            return 'wannier90'
        return 'variational'

    @property
    def is_isolated(self) -> bool:
        """Whether the model has as many functions as bands."""
        return not self.has_orbitals and (self.valence_only or self.window == 'isolated')

    def of_whole_model(self) -> 'Settings':
        """Return the settings of the model for which bands are computed and columns stored, with no orbitals."""
        if not self.has_orbitals:
            return self
        unused = (*_REPLACED_BY_ORBITALS, 'orbitals', 'frozen_min', 'frozen_max', 'frozen_projectability')
        return replace(self, **{name: getattr(Settings, name) for name in unused})

    def idle_settings(self, ht_only: bool = False) -> dict[str, str]:
        """Return, for each setting that is given but cannot take effect beside the others, the reason."""
        reasons = {}
        if self.method != 'opf':
            reasons['opf_lambda'] = 'the `method` is not opf'
        if self.is_isolated:
            frozen = ('frozen_min', 'frozen_max', 'frozen_projectability')
            reasons |= dict.fromkeys(frozen, 'an isolated set of bands is kept whole')
        if self.has_orbitals:
            reasons |= dict.fromkeys(_REPLACED_BY_ORBITALS, 'the `orbitals` decide the functions')
            if self.localizer != 'none':
                reasons['localizer'] = 'the `orbitals` must not be mixed'
        if self.orbitals == AUTOMATIC:
            reasons['frozen_min'] = 'the `orbitals` auto hold the bands from the first one up'
            if not self.frozen_projectability:
                reasons |= dict.fromkeys(('max_steps', 'convergence'), 'the `orbitals` auto need no minimizer')
        if self.localizer == 'none':
            reasons |= dict.fromkeys(('max_steps', 'convergence'), 'the `localizer` is none')
        if ht_only:
            of_functions = [field.name for field in fields(self) if field.name not in _HT_SETTINGS]
            reasons |= dict.fromkeys(of_functions, 'HT alone makes no Wannier functions')
        return {name: reason for name, reason in reasons.items() if self.is_given(name)}

    def allowed(self, name: str) -> tuple[str, ...]:
        """Return the words that a setting may take."""
        return choices(name)

    def is_given(self, name: str) -> bool:
        """Say whether a setting differs from its default."""
        return bool(getattr(self, name) != getattr(type(self), name))

    def refuse_idle(self, names: Iterable[str], ht_only: bool = False) -> None:
        """Refuse any of these settings that cannot take effect. A rerun names only those that it changes."""
        idle = self.idle_settings(ht_only)
        for name in names:
            if name in idle:
                raise InputError(f'`{name}` would have no effect, since {idle[name]}. Leave it out.')

    def __post_init__(self) -> None:
        for name, annotation in _ANNOTATIONS.items():
            value = getattr(self, name)
            allowed = self.allowed(name)
            if not _has_type(value, annotation) or (allowed and value is not None and value not in allowed):
                raise InputError(f'`{name}` cannot be {value!r}. Give {_describe(name, allowed)}.')
            if name not in _SIGNED and type(value) in (int, float) and value <= 0:
                raise InputError(f'`{name}` is {value}. Give a positive number.')
        requested_properties(self.properties)
        if self.orbitals not in (AUTOMATIC, NO_ORBITALS):
            parse_orbitals(self.orbitals)
        self._check_combinations()

    def _check_combinations(self) -> None:
        if (self.num_excluded or 0) < 0:
            raise InputError(f'`num_excluded` is {self.num_excluded}. Give zero or a positive number.')
        if self.num_bands and self.num_bands - (self.num_excluded or 0) < (self.num_wann or 1):
            raise InputError(
                f'{self.num_bands} bands, less {self.num_excluded or 0} excluded, cannot give {self.num_wann or 1} '
                'functions. Raise `num_bands` or lower `num_wann`.'
            )
        if self.frozen_min is not None and self.frozen_max is not None and self.frozen_min >= self.frozen_max:
            raise InputError('The frozen window is empty. Give a `frozen_min` below `frozen_max`.')
        if self.frozen_projectability is not None and not 0 < self.frozen_projectability <= 1:
            raise InputError(f'`frozen_projectability` is {self.frozen_projectability}. Give a number in (0, 1].')
        if self.window == 'gaussian' and None in (self.mu, self.sigma, self.num_wann):
            raise InputError('A Gaussian window cannot be fitted. Give `mu`, `sigma` and `num_wann` with it.')
        if self.valence_only and self.window not in (None, 'isolated'):
            raise InputError('The valence bands are an isolated set. Leave out `window` or `valence_only`.')
        if self.conduction_only and not self.has_orbitals:
            self._check_conduction()
        if self.is_isolated and (self.mu, self.sigma) != (None, None):
            raise InputError('An isolated set of bands has no μ or σ. Leave out `mu` and `sigma`.')
        if self.frozen_projectability is not None and self.localizer == 'wannier90':
            raise InputError('wannier90.x cannot freeze by projectability. Choose another `localizer`.')
        if self.route == 'standard' and (
            self.method != 'scdm'
            or self.localizer not in (None, 'wannier90')
            or self.frozen_projectability is not None
            or self.plot_functions
            or self.has_orbitals
            or self.conduction_only
        ):
            raise InputError(
                'The standard route runs SCDM in pw2wannier90.x, then wannier90.x. Use the native route for another '
                '`method` or `localizer`, for `orbitals`, `conduction_only`, `frozen_projectability` and '
                '`plot_functions`.'
            )

    def _check_conduction(self) -> None:
        conflicts = {
            '`valence_only`': self.valence_only,
            f'the `window` {self.window}': self.window in ('isolated', 'gaussian'),
            '`frozen_min`': self.frozen_min is not None,
            f'the `localizer` {self.localizer}': self.localizer in ('none', 'wannier90'),
        }
        for name, is_given in conflicts.items():
            if is_given:
                raise InputError(f'`conduction_only` cannot split a whole model with {name}. Leave out one.')


_ANNOTATIONS = typing.get_type_hints(Settings)


def value_type(name: str) -> Any:
    """Return the type of a setting's values, without None."""
    annotation = _ANNOTATIONS[name]
    if type(None) in typing.get_args(annotation):
        return typing.get_args(annotation)[0]
    return annotation


def choices(name: str) -> tuple[str, ...]:
    """Return the words that a setting may take, or nothing if it is not a choice among words."""
    if name == 'method':
        return tuple(method for method, start in STARTS.items() if not start.needs_amn and method != ORBITAL_START)
    if name == 'localizer':
        return tuple(localizer for localizer in LOCALIZERS if localizer != ORBITAL_LOCALIZER)
    return typing.get_args(value_type(name))


def _has_type(value: Any, annotation: Any) -> bool:
    options = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        return value in options
    if options:
        return any(_has_type(value, option) for option in options)
    if annotation is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) is annotation


def _describe(name: str, allowed: tuple[str, ...]) -> str:
    if allowed:
        return 'one of ' + ', '.join(allowed)
    return _TYPE_NAMES[value_type(name)]
