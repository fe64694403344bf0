"""Damle, Levitt & Lin, Multiscale Model. Simul. 17, 167 (2019), Section 4: free electrons with one frozen band.

The states are the plane waves ξ = k + K. This writes them as Wannier90's files for `aiida-scdm wannierize`. In that
basis the gauge is the Fourier transform of the Wannier functions.
"""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from runs import Runs, main, wannierize
from scipy.special import expit

REACH = 3  # of ξ along each axis
SCDM = ('--window', 'erfc', '--mu', 0, '--sigma', 2)


def rows(table) -> str:
    return ''.join(' '.join(map(str, row)) + '\n' for row in table)


class Gas:
    """A lattice constant of 2π, `size` k-points along each axis, and 2 functions in 1D or 4 in 2D."""

    def __init__(self, folder: Path, dimension: int, size: int, degenerate: bool = True) -> None:
        folder.mkdir(exist_ok=True)
        self.seed, self.size, self.num_wann = folder / 'gas', size, 2**dimension
        self.mesh = np.where(np.arange(3) < dimension, size, 1)
        self.addresses = np.indices(self.mesh).reshape(3, -1).T
        self.shifts = np.array(list(itertools.product(*(range(-REACH, REACH) if n > 1 else [0] for n in self.mesh))))
        self.waves = (self.addresses / self.mesh)[:, None] + self.shifts
        self._write_win()
        self._write_energies(degenerate)
        self._write_overlaps()
        self._write_states()

    def _write(self, suffix: str, text: str) -> None:
        self.seed.with_suffix(suffix).write_text(text)

    def _write_win(self) -> None:
        blocks = {
            'unit_cell_cart': rows(2 * np.pi * np.eye(3)),
            'kpoints': rows(self.addresses / self.mesh),
            'kpoint_path': 'X -0.5 0 0 X 0.5 0 0\n',
        }
        self._write(
            '.win',
            f'num_wann = {self.num_wann}\nnum_bands = {len(self.shifts)}\nmp_grid = {rows([self.mesh])}'
            'dis_froz_max = 0.250000001\nbands_num_points = 1000\n'
            + ''.join(f'begin {name}\n{text}end {name}\n' for name, text in blocks.items()),
        )

    def _write_energies(self, degenerate: bool) -> None:
        energies = (self.waves**2).sum(axis=2)
        first = energies < energies.min(axis=1, keepdims=True) + 1e-9
        first &= degenerate | (first.cumsum(axis=1) == 1)
        # In 2D the first band overlaps the second, so both are cut at the edge of the frozen window. Only the start
        # feels that.
        energies = np.where(first, energies.clip(max=0.25), energies.clip(min=0.25000001))
        self._write('.eig', rows((band + 1, k + 1, energy) for (k, band), energy in np.ndenumerate(energies)))

    def _write_overlaps(self) -> None:
        """The overlap is 1 between ξ at k and ξ + b at k + b."""
        steps, matrices = np.vstack([np.eye(3), -np.eye(3)]).astype(int), {}
        for crossed in itertools.product((-1, 0, 1), repeat=3):
            same = (self.shifts[:, None] - self.shifts == crossed * (self.mesh > 1)).all(axis=2)
            matrices[crossed] = rows((int(value), 0) for value in same.ravel())
        parts = [f'free electrons\n{len(self.shifts)} {len(self.addresses)} {len(steps)}\n']
        for (k, address), step in itertools.product(enumerate(self.addresses), steps):
            crossed, reached = np.divmod(address + step, self.mesh)
            parts += [rows([(k + 1, np.ravel_multi_index(reached, self.mesh) + 1, *crossed)]), matrices[tuple(crossed)]]
        self._write('.mmn', ''.join(parts))

    def _write_states(self) -> None:
        grid = np.where(self.mesh > 1, 2 * REACH, 1)
        values = np.exp(2j * np.pi * self.shifts @ (np.indices(grid[::-1]).reshape(3, -1)[::-1] / grid[:, None]))
        body = rows(values.ravel().view(float).reshape(-1, 2).round(15))
        for k in range(1, len(self.addresses) + 1):
            self.seed.with_name(f'UNK{k:05}.1').write_text(rows([(*grid, k, len(self.shifts))]) + body)

    def localize(self, *options: object) -> tuple[dict, np.ndarray]:
        """Return the summary and the gauge."""
        summary = wannierize(self.seed, *options)
        subspace, rotation = (
            np.array(Path(f'{self.seed}{ending}').read_text().split('\n', 2)[2].split(), dtype=float)
            .reshape(len(self.addresses), -1)[:, 3:]
            .copy()
            .view(complex)
            .reshape(len(self.addresses), self.num_wann, -1)
            for ending in ('_u_dis.mat', '_u.mat')
        )
        return summary, (rotation @ subspace).mT

    def band_error(self) -> float:
        """Return the largest error of the first band in the last result, in 1D."""
        return np.abs(np.loadtxt(f'{self.seed}_band.dat')[:1001, 1] - np.linspace(-0.5, 0.5, 1001) ** 2).max()

    def smoothed(self, gauge: np.ndarray) -> np.ndarray:
        """Join the values at whole and half ξ by the paper's C∞ step, and impose the constraints again. For 1D."""
        line, half = gauge.swapaxes(0, 1).reshape(-1, 2), self.size // 2
        nodes, along = np.vstack([line[::half], [0, 0]]), np.arange(half).clip(1e-9)[:, None] / half
        step = expit(1 / (1 - along) - 1 / along)
        joined = ((1 - step) * nodes[:-1, None] + step * nodes[1:, None]).reshape(-1, self.size, 2)
        lines = rows((m + 1, n + 1, k + 1, value.real, value.imag) for (m, k, n), value in np.ndenumerate(joined))
        self._write('.amn', f'smoothed\n{len(self.shifts)} {self.size} 2\n{lines}')
        return self.localize('--localizer', 'none')[1]

    def envelope(self, gauge: np.ndarray, centre: list[float]) -> np.ndarray:
        """Return the largest |w| of the first function in each cell along x, from its centre outwards."""
        places = 2 * np.pi * np.arange(8 * self.size) / 16
        amplitudes = (gauge[..., 0] * np.exp(1j * self.waves @ centre)).ravel()
        values = np.exp(1j * places[:, None] * self.waves[..., 0].ravel()) @ amplitudes
        return np.abs(values).reshape(-1, 16).max(axis=1) / np.abs(values[0])


def exponent(envelope: np.ndarray) -> float:
    """Fit a power of r, up to a quarter of the supercell, where the periodic images still matter little."""
    cells = np.arange(3, len(envelope) // 2 + 1)
    return np.polyfit(np.log(cells + 0.5), np.log(envelope[cells]), 1)[0]


def decay(runs: Runs) -> None:
    """Figs. 2 to 4."""
    for size, degenerate in ((8, False), (80, False), (80, True)):
        line = Gas(runs.work / f'gas-{size}', 1, size, degenerate)
        summary, best = line.localize(*SCDM, '--convergence', 1e-13)
        name = f'1D spread on {size} k-points, {"all degenerate states" if degenerate else "one state"} frozen'
        print(f'{name}: SCDM {summary["initial_spread"]:.3f}, minimum {summary["spread"]:.3f}')
    error, smooth = line.band_error(), line.smoothed(best)
    print(f'1D error of the first band: minimum {error:.1e}, smoothed {line.band_error():.1e}')
    plane, centre = Gas(runs.work / 'gas-2D', 2, 40), summary['centres'][0]
    summary, gauge = plane.localize(*SCDM, '--convergence', 1e-8)
    envelopes = {'1D': line.envelope(best, centre), '2D, along x': plane.envelope(gauge, summary['centres'][0])}
    for name, envelope in envelopes.items():
        print(f'{name}: decays as r^{exponent(envelope):.2f}')

    figure = Figure(figsize=(8, 3.2), layout='constrained')
    left, right = figure.subplots(1, 2)
    for gauge, colour in ((best, 'C0'), (smooth, 'C2')):
        left.plot(line.waves[..., 0].T.ravel(), np.abs(gauge[..., 0]).T.ravel(), colour)
    left.set(xlabel='ξ', ylabel='|w(ξ)|', xlim=(-2, 2))
    for name, envelope in (envelopes | {'1D, smoothed': line.envelope(smooth, centre)}).items():
        right.loglog(np.arange(len(envelope)) + 0.5, envelope, '.-', label=name)
    right.loglog([2, 40], 0.2 / np.array([2, 40]) ** 2, 'k:', label='1/r²')
    right.set(xlabel='r (cells)', ylabel='Largest |w(r)| in the cell')
    right.legend()
    figure.savefig(runs.work / 'papers-electron-gas.png', dpi=100)


if __name__ == '__main__':
    main(__doc__, decay)
