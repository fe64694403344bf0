"""The choices of `aiida-scdm wannierize` that a `.win` file cannot hold."""

import math
from dataclasses import dataclass

from aiida_scdm.errors import InputError

CHOICES = {
    'method': ('projections', 'opf', 'scdm'),
    'localizer': ('variational', 'two-step', 'none'),
    'window': ('isolated', 'erfc', 'gaussian'),
}


@dataclass(frozen=True)
class SeednameOptions:
    """Whatever is left at `None` follows from the files. Energies are in eV."""

    method: str | None = None
    localizer: str | None = None
    window: str | None = None
    mu: float | None = None
    sigma: float | None = None
    opf_lambda: float = 1.0
    frozen_projectability: float | None = None
    max_steps: int = 2000
    convergence: float | None = None  # Å² in a step
    plot_functions: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f'`{name}` cannot be {getattr(self, name)!r}. Give one of {", ".join(choices)}.')
        for name in ('mu', 'sigma', 'opf_lambda', 'frozen_projectability', 'max_steps', 'convergence'):
            value, least = getattr(self, name), -math.inf if name == 'mu' else 0
            if value is not None and not (type(value) in (int, float) and least < value < math.inf):
                raise InputError(f'`{name}` cannot be {value!r}. Give a finite{"" if least else ", positive"} number.')
        if (self.frozen_projectability or 0) > 1:
            raise InputError(f'`frozen_projectability` is {self.frozen_projectability}. Give a number in (0, 1].')
        if (self.mu is None) != (self.sigma is None) or (self.window == 'gaussian' and self.mu is None):
            raise InputError('The window needs both `mu` and `sigma`. Give the two.')
        if self.window == 'isolated' and self.mu is not None:
            raise InputError('An isolated set of bands has no μ or σ. Leave out `mu` and `sigma`.')
        if self.sets_window and self.method not in (None, 'scdm'):
            raise InputError(f'`window`, `mu` and `sigma` belong to SCDM. Leave them out with `method` {self.method}.')

    @property
    def sets_window(self) -> bool:
        return self.window is not None or self.mu is not None
