"""The eigenvalue transform f of Wu et al. (Eq. 6), which makes a truncated spectrum smooth."""

import math
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray


@dataclass(frozen=True)
class Transform:
    """f has the slope 1 below `top − width`, and falls smoothly to f = f' = 0 at `top`. Both are in eV."""

    top: float
    width: float
    sharpness: float = 3.0

    def forward(self, energies: RealArray) -> RealArray:
        """Return f(E). The symbols are the paper's."""
        from scipy.special import erf

        a = self.width
        n = self.sharpness
        x = np.minimum(energies - self.top, 0)
        u = n * (x / a + 0.5)
        gaussians = 2 * a * (math.exp(-n * n / 4) - np.exp(-u * u)) / (math.sqrt(math.pi) * n)
        curved = (gaussians + (2 * x + a) * (math.erf(n / 2) - erf(u))) / (4 * math.erf(n / 2))
        return np.where(x <= -a, x + a / 2, np.minimum(curved, 0))

    def inverse(self, values: RealArray) -> RealArray:
        """Return E from f(E). Values of zero and above give `top`."""
        energies = self.top + np.linspace(-self.width, 0, 2001)
        # Near the top f is quadratic, so the root of −f is the variable in which straight segments fit.
        roots = np.sqrt(-self.forward(energies))
        estimate = np.interp(-np.sqrt(np.maximum(-values, 0)), -roots, energies)
        # A second look-up measures the error of the first.
        curved = 2 * estimate - np.interp(-np.sqrt(-self.forward(estimate)), -roots, energies)
        return np.where(values <= -self.width / 2, values - self.width / 2 + self.top, curved)
