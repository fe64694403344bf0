"""The choices that a user may make. Whatever is left at `None` is chosen from the calculation."""

import difflib
import math
import typing
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from aiida_scdm.errors import InputError

_SIGNED = ('num_excluded', 'mu', 'frozen_min', 'frozen_max', 'frozen_projectability')  # other numbers are positive


@dataclass(frozen=True)
class Settings:
    """The `parameters` input of the workchains. Energies are in eV, on pw.x's own scale."""

    route: Literal['native', 'standard'] = 'native'
    kpoints_distance: float = 0.2  # 1/Å, with 2π
    symmetry: bool = True  # false: an nscf on the full mesh
    num_bands: int | None = None  # computed by pw.x, the excluded ones too
    num_excluded: int | None = None  # the lowest bands, left out
    num_wann: int | None = None
    valence_only: bool = False
    method: Literal['scdm', 'opf', 'atomic'] = 'scdm'
    opf_lambda: float = 1.0
    window: Literal['isolated', 'erfc', 'gaussian'] | None = None
    mu: float | None = None
    sigma: float | None = None
    frozen_min: float | None = None
    frozen_max: float | None = None
    frozen_projectability: float | None = None  # freeze the states above this projectability too
    localizer: Literal['variational', 'two-step', 'wannier90', 'none'] | None = None  # None: the route's own
    max_steps: int = 2000  # of the minimizer
    convergence: float | None = None  # change of the spread in a step, Å²
    tolerance: float = 3.0  # η₂ of the `wannier` bands in meV; `tight_binding` may be off by twice as much
    max_tries: int = 4
    validate: bool = False
    plot_functions: bool = False

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> 'Settings':
        names = [field.name for field in fields(cls)]
        for name in values:
            if name not in names:
                known = difflib.get_close_matches(name, names, n=1) or names
                raise InputError(f'There is no parameter {name!r}. Use {", ".join(known)}.')
        return cls(**values)

    @property
    def chosen_localizer(self) -> str:
        return self.localizer or ('wannier90' if self.route == 'standard' else 'variational')

    def __post_init__(self) -> None:
        for name, annotation in typing.get_type_hints(type(self)).items():
            value = getattr(self, name)
            if not _has_type(value, annotation):
                raise InputError(f'`{name}` cannot be {value!r}. Give {_describe(annotation)}.')
            if name not in _SIGNED and type(value) in (int, float) and value <= 0:
                raise InputError(f'`{name}` is {value}. Give a positive number.')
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
        if (self.valence_only or self.window == 'isolated') and (self.mu, self.sigma) != (None, None):
            raise InputError('An isolated set of bands has no μ or σ. Leave out `mu` and `sigma`.')
        if self.frozen_projectability is not None and self.localizer == 'wannier90':
            raise InputError('wannier90.x cannot freeze by projectability. Choose another `localizer`.')
        if self.route == 'standard' and (
            self.method != 'scdm'
            or self.localizer not in (None, 'wannier90')
            or self.frozen_projectability is not None
            or self.plot_functions
        ):
            raise InputError(
                'The standard route runs SCDM in pw2wannier90.x, then wannier90.x. Use the native route for another '
                '`method` or `localizer`, for `frozen_projectability` and for `plot_functions`.'
            )


def _has_type(value: Any, annotation: Any) -> bool:
    if typing.get_origin(annotation) is Literal:
        return value in typing.get_args(annotation)
    if options := typing.get_args(annotation):
        return any(_has_type(value, option) for option in options)
    if annotation is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) is annotation


def _describe(annotation: Any) -> str:
    if typing.get_origin(annotation) is Literal:
        return 'one of ' + ', '.join(typing.get_args(annotation))
    if options := typing.get_args(annotation):
        return _describe(options[0])
    return {int: 'a whole number', float: 'a finite number', bool: 'true or false'}[annotation]
