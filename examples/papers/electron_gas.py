"""Damle, Levitt & Lin, Multiscale Model. Simul. 17, 167 (2019), Section 4: free electrons with one frozen band.

    python electron_gas.py PICTURE.png

The states are the plane waves ξ = k + K, so there is no pw.x to run, and this calls the internal functions. In that
basis the gauge is the Fourier transform of the Wannier functions.
"""

import itertools
import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from aiida_scdm.bloch.mesh import mesh_kpoints
from aiida_scdm.bloch.neighbours import find_neighbours
from aiida_scdm.gauge.constraints import impose_windows
from aiida_scdm.gauge.scdm import lowdin, scdm_gauge
from aiida_scdm.gauge.spread import measure_spread
from aiida_scdm.gauge.variational import minimize_spread
from aiida_scdm.gauge.window import Window
from aiida_scdm.interpolation.tight_binding import WignerSeitz, rotate_to_gauge

REACH = 3  # of ξ along each axis


class Gas:
    """A lattice constant of 2π, `size` k-points along each axis, and 2 functions in 1D or 4 in 2D."""

    def __init__(self, dimension: int, size: int, degenerate: bool = True) -> None:
        self.dimension, self.size = dimension, size
        self.cell, self.mesh = 2 * np.pi * np.eye(3), (size, size if dimension == 2 else 1, 1)
        self.neighbours = find_neighbours(self.cell, self.mesh)
        shifts = np.array(list(itertools.product(range(-REACH, REACH), repeat=dimension)))
        self.waves = mesh_kpoints(self.mesh)[:, None, :dimension] + shifts
        self.energies = (self.waves**2).sum(axis=2)
        self.frozen = self.energies < self.energies.min(axis=1, keepdims=True) + 1e-9
        if not degenerate:
            self.frozen &= self.frozen.cumsum(axis=1) == 1
        # The overlap is 1 between ξ at k and ξ + b at k + b.
        crossed = self.neighbours.shifts[:, :, None, None, :dimension].astype(np.int8)
        self.overlaps = ((shifts[:, None] - shifts).astype(np.int8) == -crossed).all(axis=4).astype(np.complex64)
        sites = np.array(list(itertools.product((0, np.pi), repeat=dimension)))
        self.start = scdm_gauge(np.exp(1j * self.waves @ sites.T), Window('erfc', 0, 2).weights(self.energies))

    def minimum(self, tolerance: float) -> np.ndarray:
        arguments = self.overlaps, self.start, self.neighbours, self.mesh
        return minimize_spread(*arguments, frozen=self.frozen, tolerance=tolerance, leave_saddles=False).gauge

    def spread(self, gauge: np.ndarray) -> float:
        return measure_spread(self.overlaps.astype(complex), gauge, self.neighbours).total

    def band_error(self, gauge: np.ndarray) -> float:
        """Return the largest error of the first band, in 1D."""
        centres = measure_spread(self.overlaps, gauge, self.neighbours).centres
        model = WignerSeitz.around(centres, self.cell, self.mesh).interpolate(rotate_to_gauge(self.energies, gauge))
        kpoints = np.linspace(-0.5, 0.5, 1001)
        return np.abs(model.bands(kpoints[:, None] * [1, 0, 0])[:, 0] - kpoints**2).max()

    def smoothed(self, gauge: np.ndarray) -> np.ndarray:
        """Join the values at whole and half ξ by the paper's C∞ step, and impose the constraints again. For 1D."""
        line, half = gauge.swapaxes(0, 1).reshape(-1, 2), self.size // 2
        nodes, along = np.vstack([line[::half], [0, 0]]), np.arange(half).clip(1e-9)[:, None] / half
        step = expit(1 / (1 - along) - 1 / along)
        joined = (1 - step) * nodes[:-1, None] + step * nodes[1:, None]
        return impose_windows(lowdin(joined.reshape(-1, self.size, 2).swapaxes(0, 1)), self.frozen)

    def envelope(self, gauge: np.ndarray) -> np.ndarray:
        """Return the largest |w| of the first function in each cell along x, from its centre outwards."""
        places = 2 * np.pi * np.arange(8 * self.size) / 16
        values = np.exp(1j * places[:, None] * self.waves[..., 0].ravel()) @ gauge[..., 0].ravel()
        return np.abs(values).reshape(-1, 16).max(axis=1) / np.abs(values[0])


def exponent(envelope: np.ndarray) -> float:
    """Fit a power of r, up to a quarter of the supercell, where the periodic images still matter little."""
    cells = np.arange(3, len(envelope) // 2 + 1)
    return np.polyfit(np.log(cells + 0.5), np.log(envelope[cells]), 1)[0]


def main(picture: str) -> None:
    line, plane = Gas(1, 80), Gas(2, 24)
    best = line.minimum(1e-12)
    smooth = line.smoothed(best)
    for name, gas in (('all degenerate states frozen', line), ('one state frozen', Gas(1, 80, degenerate=False))):
        print(f'1D spread, {name}: SCDM {gas.spread(gas.start):.3f}, minimum {gas.spread(gas.minimum(1e-10)):.3f}')
    print(f'1D error of the first band: minimum {line.band_error(best):.1e}, smoothed {line.band_error(smooth):.1e}')
    envelopes = {'1D': line.envelope(best), '2D, along x': plane.envelope(plane.minimum(1e-7))}
    for name, envelope in envelopes.items():
        print(f'{name}: decays as r^{exponent(envelope):.2f}')

    figure = Figure(figsize=(8, 3.2), layout='constrained')
    left, right = figure.subplots(1, 2)
    for name, gauge, colour in (('1D', best, 'C0'), ('1D, smoothed', smooth, 'C2')):
        left.plot(line.waves[..., 0].T.ravel(), np.abs(gauge[..., 0]).T.ravel(), colour, label=name)
    left.set(xlabel='ξ', ylabel='|w(ξ)|', xlim=(-2, 2))
    for name, envelope in (envelopes | {'1D, smoothed': line.envelope(smooth)}).items():
        right.loglog(np.arange(len(envelope)) + 0.5, envelope, '.-', label=name)
    right.loglog([2, 40], 0.2 / np.array([2, 40]) ** 2, 'k:', label='1/r²')
    right.set(xlabel='r (cells)', ylabel='Largest |w(r)| in the cell')
    right.legend()
    figure.savefig(picture, dpi=100)


if __name__ == '__main__':
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
