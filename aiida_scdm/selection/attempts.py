"""The models to try, from the smallest to the largest. Every rule looks at computed energies alone."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from aiida_scdm.arrays import BoolArray, RealArray
from aiida_scdm.bloch.spectrum import Spectrum
from aiida_scdm.bloch.window import Window, scdm_window
from aiida_scdm.errors import InputError, TooFewBandsError
from aiida_scdm.model.distance import REACH
from aiida_scdm.settings import Settings

# All in eV. A frozen window that ends close under the first band left out forces a kink into the gauge.
_FROZEN_REACH = 4.0
_HEADROOM = 1.5
_WIDE_SIGMA = 10.0
_LOWEST_TOP_BAND = 7.0  # above the level; HT loses accuracy below this
_SPARE_BANDS = 2


@dataclass(frozen=True)
class Attempt:
    """Everything that defines one model, given the Bloch states."""

    num_wann: int
    num_bands: int  # counted from the first that is not excluded
    windows: tuple[Window, ...]  # one for each spin channel
    frozen_min: float | None
    frozen_max: float | None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> 'Attempt':
        windows = tuple(Window(**window) for window in values['windows'])
        return cls(values['num_wann'], values['num_bands'], windows, values['frozen_min'], values['frozen_max'])

    @property
    def is_isolated(self) -> bool:
        return self.windows[0].shape == 'isolated'

    @property
    def starts_at_first_band(self) -> bool:
        return self.windows[0].shape != 'gaussian' and self.frozen_min is None

    def frozen(self, energies: RealArray) -> BoolArray:
        """Return which of the first `num_bands` states are frozen."""
        energies = energies[..., : self.num_bands]
        if self.frozen_max is None:
            return np.zeros(energies.shape, dtype=bool)
        return (energies <= self.frozen_max) & (energies >= (-np.inf if self.frozen_min is None else self.frozen_min))

    def judged_range(self, level: float) -> tuple[float, float]:
        """Return the bottom and the top of the energies that the model must describe."""
        window = self.windows[0]
        if self.is_isolated:
            return -np.inf, np.inf
        if self.starts_at_first_band:
            return -np.inf, level + REACH
        bottom = window.mu - window.sigma if self.frozen_min is None else self.frozen_min
        return bottom, window.mu + window.sigma if self.frozen_max is None else self.frozen_max


def wide_window(level: float) -> Window:
    """Return the window for more functions than orbitals, which the fitted one would starve."""
    return Window('erfc', level, _WIDE_SIGMA)


def require_bands_for_ht(energies: RealArray, spectrum: Spectrum) -> None:
    reach = energies.max(axis=2).min() - spectrum.level
    if reach < _LOWEST_TOP_BAND:
        raise TooFewBandsError(
            f'The top band comes down to {reach:.1f} eV above the level, and should stay above {_LOWEST_TOP_BAND:g} eV.'
        )


def count_functions(energies: RealArray, spectrum: Spectrum, num_orbitals: int, settings: Settings) -> int:
    """Return the size of the first model, or raise if the bands cannot give it.

    `energies` has the shape (num_channels, num_kpoints, num_bands). It and `num_orbitals` leave out the semicore.
    """
    num_bands, num_wann = energies.shape[2], settings.num_wann
    if settings.valence_only:
        if not spectrum.num_valence:
            raise InputError(
                'There is no isolated set of valence bands: the crystal has no gap, its spin channels differ in '
                'their number, or all are excluded. Leave out `valence_only`.'
            )
        if num_wann not in (None, spectrum.num_valence):
            raise InputError(f'There are {spectrum.num_valence} valence bands, not {num_wann}. Leave out `num_wann`.')
        return spectrum.num_valence
    if num_wann is None and (settings.window == 'isolated' or settings.method != 'scdm'):
        num_wann = num_orbitals
    if num_wann is None:
        frozen_max = spectrum.level + _FROZEN_REACH if settings.frozen_max is None else settings.frozen_max
        # The orbitals' own number gives the most natural functions, so it gets a try with less headroom.
        enough = num_orbitals >= _count_below(energies, frozen_max + _HEADROOM / 2, spectrum)
        num_wann = num_orbitals if enough else _count_below(energies, frozen_max + _HEADROOM, spectrum)
        if num_bands <= num_wann:
            raise TooFewBandsError(f'{num_bands} bands are too few to choose {num_wann} or more functions from.')
    if not 0 < num_wann <= num_bands:
        raise TooFewBandsError(f'{num_bands} bands that are not excluded cannot give {num_wann} functions.')
    frozen = Attempt(num_wann, num_bands, (), settings.frozen_min, settings.frozen_max).frozen(energies)
    if frozen.sum(axis=2).max() > num_wann:
        raise InputError(
            f'The frozen window holds up to {frozen.sum(axis=2).max()} states, more than the {num_wann} functions. '
            'Lower `frozen_max` or raise `num_wann`.'
        )
    return num_wann


def has_spare_bands(num_bands: int, num_wann: int, spectrum: Spectrum) -> bool:
    return num_bands >= num_wann + _SPARE_BANDS * spectrum.num_spinor


def list_attempts(
    energies: RealArray, spectrum: Spectrum, num_orbitals: int, fits: list[Window], settings: Settings
) -> list[Attempt]:
    """Return the models to try in turn. What the user set is the same in all of them."""
    first = count_functions(energies, spectrum, num_orbitals, settings)
    if settings.valence_only or settings.window == 'isolated':
        return [Attempt(first, first, (Window(),) * len(energies), None, None)]
    fitted = [scdm_window(replace(fit, sigma=settings.sigma or fit.sigma)) for fit in fits]
    wide = [wide_window(spectrum.level)] * len(fits)
    # Each rung: functions, windows, and how far above the level to freeze
    rungs = [(first, fitted if first == num_orbitals else wide, _FROZEN_REACH)]
    rungs.append((first, wide, _FROZEN_REACH + 1 if first == num_orbitals else _FROZEN_REACH - 1))
    if settings.num_wann is None and settings.method == 'scdm':
        for reach, frozen_reach in ((7.5, _FROZEN_REACH), (10.0, _FROZEN_REACH + 2)):
            size = max(_count_below(energies, spectrum.level + reach, spectrum), rungs[-1][0] + spectrum.num_spinor)
            rungs.append((size, wide, frozen_reach))
    else:
        rungs.append((first, [Window('erfc', spectrum.level, _WIDE_SIGMA / 2)] * len(fits), _FROZEN_REACH - 1))
    return list(dict.fromkeys(_attempt(energies, spectrum.level, *rung, settings) for rung in rungs))


def candidate_windows(
    energies: RealArray, spectrum: Spectrum, num_orbitals: int, fits: list[Window], settings: Settings
) -> list[tuple[tuple[Window, ...], int, int]]:
    """Return (windows, bands, functions) for which to keep columns: every attempt, and what a rerun may ask for."""
    attempts, num_bands = list_attempts(energies, spectrum, num_orbitals, fits, settings), energies.shape[2]
    first, channels = attempts[0].num_wann, len(energies)
    wanted = [(attempt.windows, attempt.num_bands, attempt.num_wann) for attempt in attempts]
    wanted.append(((wide_window(spectrum.level),) * channels, num_bands, max(first, num_orbitals) + 2))
    wanted.append((tuple(map(scdm_window, fits)), num_bands, first))
    wanted.append(((Window('gaussian', spectrum.level, _FROZEN_REACH),) * channels, num_bands, first))
    wanted.append(((Window(),) * channels, spectrum.num_valence, spectrum.num_valence))
    # The pivots for fewer functions are the first of those for more.
    sizes = {(windows, bands): min(size, bands) for windows, bands, size in sorted(wanted, key=lambda row: row[2])}
    return [(windows, bands, size) for (windows, bands), size in sizes.items() if size]


def _attempt(
    energies: RealArray, level: float, num_wann: int, windows: list[Window], frozen_reach: float, settings: Settings
) -> Attempt:
    own = tuple(
        Window(
            settings.window or window.shape,
            window.mu if settings.mu is None else settings.mu,
            settings.sigma or window.sigma,
        )
        for window in windows
    )
    frozen_max = settings.frozen_max
    disentangles = settings.localizer != 'none' and settings.route == 'native'
    if frozen_max is None and settings.window != 'gaussian' and disentangles:
        above = np.sort(np.where(energies >= (settings.frozen_min or -np.inf), energies, np.inf))[..., num_wann:]
        ceiling = float(above.min(initial=np.inf)) - level
        # Give up the headroom only as far as the judged range needs it.
        frozen_max = float(level + min(frozen_reach, max(ceiling - 1, min(ceiling - 0.05, REACH + 0.5))))
    return Attempt(num_wann, energies.shape[2], own, settings.frozen_min, frozen_max)


def _count_below(energies: RealArray, limit: float, spectrum: Spectrum) -> int:
    """Return the most states under `limit` at any k-point, in whole Kramers pairs."""
    count = int((energies < limit).sum(axis=2).max())
    return count + -count % spectrum.num_spinor
