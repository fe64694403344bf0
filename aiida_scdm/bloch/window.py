"""Energy windows of the quasi-density matrix f(H), and their fit to the projectability."""

from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError

WINDOW_SHAPES = ('isolated', 'erfc', 'gaussian')
_TAIL_FROM = 23.0  # the Gaussian's exponent at a weight of 1e-10
_NARROWEST_FIT = 0.1  # eV


@dataclass(frozen=True)
class Window:
    """The weight f(E) of a state in SCDM (Damle & Lin 2018, Eqs. 7 and 8). μ and σ are in eV."""

    shape: str = 'isolated'
    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        if self.shape not in WINDOW_SHAPES:
            raise InputError(f'There is no window {self.shape!r}. Choose one of {", ".join(WINDOW_SHAPES)}.')
        if not (self.sigma > 0 and np.isfinite([self.mu, self.sigma]).all()):
            raise InputError(f'The window has μ = {self.mu} and σ = {self.sigma} eV. Give finite values with σ > 0.')

    def weights(self, energies: RealArray) -> RealArray:
        """Return f(E) for energies in eV."""
        if self.shape == 'isolated':
            return np.ones_like(energies)
        scaled = (energies - self.mu) / self.sigma
        if self.shape == 'gaussian':
            return _gaussian(scaled)
        from scipy.special import erfc

        return erfc(scaled) / 2


def _gaussian(scaled: RealArray) -> RealArray:
    weights = np.exp(-(scaled**2))
    holds_states = (np.abs(scaled) < 2).any()
    if not holds_states:
        return weights
    # At some k the last function's state is far from μ, where the true tail would drown in rounding errors.
    tail = np.exp(-_TAIL_FROM) * _TAIL_FROM / np.maximum(scaled**2, _TAIL_FROM)
    return np.maximum(weights, tail)


def fit_projectability(energies: RealArray, projectabilities: RealArray, weights: RealArray) -> Window:
    """Return the erfc window that fits the projectabilities best, in least squares (Vitale et al. 2020).

    The first two have the shape (num_kpoints, num_bands); `weights` are those of the k-points.
    """
    from scipy.optimize import least_squares

    scale = np.sqrt(weights / weights.sum())[:, None]

    def residuals(parameters: RealArray) -> RealArray:
        return (scale * (Window('erfc', *parameters).weights(energies) - projectabilities)).ravel()

    lowest = energies.min()
    span = np.ptp(energies) + 1
    start = [np.quantile(energies, np.clip(projectabilities.mean(), 0, 1)), span / 8]
    # The bounds matter where the projectability never falls, because no band above the orbitals was computed.
    fit = least_squares(residuals, start, bounds=([lowest - 1, _NARROWEST_FIT], [lowest + 2 * span, span]))
    return Window('erfc', *map(float, fit.x))


def scdm_window(fit: Window) -> Window:
    """Return the window for SCDM: 3σ below the fit, so that states of low projectability do not enter."""
    return Window('erfc', fit.mu - 3 * fit.sigma, fit.sigma)
