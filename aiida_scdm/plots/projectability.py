"""The projectability of the states, with its fit and the window."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.bloch.window import Window
from aiida_scdm.plots.frame import SPINS, finish, new_figure


def draw_projectability(
    path: Path,
    energies: RealArray,
    values: RealArray,
    fits: Sequence[Window],
    windows: Sequence[Window],
    summary: Mapping[str, Any],
) -> None:
    """Draw the states, with the axes (channel, k, band), under each channel's fit and window where it has them."""
    figure = new_figure(7.5 if len(energies) == 1 else 12, 4.8)
    panels = figure.subplots(1, len(energies), sharey=True, squeeze=False)[0]
    grid = np.linspace(energies.min() - 1, energies.max() + 1, 300)
    for channel, panel in enumerate(panels):
        panel.plot(
            energies[channel].ravel(), values[channel].ravel(), '.', ms=2.5, color='#777777', label='Bloch states'
        )
        for curves, name, colour in ((fits, 'fit', '#0072b2'), (windows, 'window', '#d55e00')):
            if curves and (curve := curves[channel]).shape != 'isolated':
                shape = f'μ = {curve.mu:.2f}, σ = {curve.sigma:.2f} eV'
                if len(panels) == 1:
                    name = f'{name}: {shape}'
                else:
                    panel.text(0.02, 0.13 if curves is fits else 0.06, shape, color=colour, transform=panel.transAxes)
                panel.plot(grid, curve.weights(grid), color=colour, label=name)
        panel.axvline(summary['level'], color='black', lw=0.7, ls=':', label='level')
        if (frozen := summary.get('frozen_max')) is not None:
            lowest = grid[0] if summary.get('frozen_min') is None else summary['frozen_min']
            panel.axvspan(
                lowest,
                np.broadcast_to(frozen, len(panels))[channel],
                color='#56b4e9',
                alpha=0.13,
                lw=0,
                label='frozen',
            )
        panel.set(
            xlim=grid[[0, -1]], ylim=(-0.03, 1.05), xlabel='E (eV)', title=SPINS[channel] if len(panels) == 2 else ''
        )
    panels[0].set_ylabel('projectability and weight')
    finish(figure, panels[0], f'{summary["formula"]}, {summary["num_wann"]} functions', path)
