"""The bands over their reference, and their errors."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullLocator

from aiida_scdm.arrays import RealArray
from aiida_scdm.model.distance import REACH
from aiida_scdm.plots.band_axis import BandAxis, energy_range
from aiida_scdm.plots.frame import SPINS, finish, new_figure

_COLOURS = {'dft': '#b8b8b8', 'ht': '#009e73', 'wannier': '#0072b2', 'tight_binding': '#d55e00'}
_NAMES = {'dft': 'pw.x', 'ht': 'HT', 'wannier': 'Wannier', 'tight_binding': 'tight binding'}
_SMALLEST_ERROR = 0.01  # meV


def draw_bands(path: Path, axis: BandAxis, bands: Mapping[str, RealArray], summary: Mapping[str, Any]) -> None:
    """Draw each kind of bands, with the axes (channel, k, band), and below them their distance from the reference."""
    level, reference = summary['level'], next((kind for kind in ('dft', 'ht') if kind in bands), None)
    kinds = [kind for kind in _COLOURS if kind in bands]
    compared = [kind for kind in kinds if kind != reference] if reference else []
    channels = len(bands[kinds[0]])
    figure = new_figure(7.5 if channels == 1 else 12, 7.5)
    panels = figure.subplots(
        1 + bool(compared),
        channels,
        sharex=True,
        sharey='row',
        squeeze=False,
        height_ratios=[3, 1][: 1 + bool(compared)],
    )
    bottom, top = energy_range(bands[kinds[0]] - level, _trusted(summary, kinds) - level)
    for channel, (above, *below) in enumerate(panels.T):
        for kind in kinds:
            eta = (summary.get('eta') or {}).get(kind)
            label = _NAMES[kind] + (f', η₂ = {eta:.2f} meV' if eta is not None and kind in compared else '')
            style = {'color': _COLOURS[kind], 'lw': 1.0, 'ls': (0, (3, 3)) if kind == 'tight_binding' else '-'}
            if compared and kind == reference:
                style, label = {'color': _COLOURS['dft'], 'lw': 3.5}, f'{_NAMES[kind]} (reference)'
            _plot(above, axis, bands[kind][channel] - level, label=label, **style)
        _mark_trust(above, summary, kinds, top)
        above.axhline(0, color='black', lw=0.5, ls=':')
        above.set(ylim=(bottom, top), title=SPINS[channel] if channels == 2 else '')
        for kind in compared:
            errors = _largest_errors(bands[kind][channel] - level, bands[str(reference)][channel] - level)
            _plot(below[0], axis, errors[:, None], color=_COLOURS[kind], lw=1.0)
        for panel in (above, *below):
            for position in axis.ticks:
                panel.axvline(position, color='#dddddd', lw=0.7, zorder=0)
    panels[0, 0].set_ylabel(f'E − level (eV); level = {level:.3f} eV')
    if compared:
        panels[1, 0].set(yscale='log', ylabel=f'largest error up to\n{REACH:g} eV (meV)')
        panels[1, 0].yaxis.set_major_formatter(FuncFormatter(lambda value, _: f'{value:g}'))
        panels[1, 0].yaxis.set_minor_locator(NullLocator())
        panels[1, 0].set_ylim(_SMALLEST_ERROR, max(10, panels[1, 0].get_ylim()[1]))
    for panel in panels[-1]:
        if axis.ticks:
            panel.set_xticks(axis.ticks, axis.names)
        else:
            panel.set_xlabel('number of the k-point')
        if axis.joined:
            panel.set_xlim(axis.positions[0], axis.positions[-1])
    finish(figure, panels[0, 0], f'{summary["formula"]}, {"×".join(map(str, summary["mesh"]))} k-points', path)


def _plot(panel: Any, axis: BandAxis, values: RealArray, **style: Any) -> None:
    """Draw all columns as one line with gaps, which is much faster than a line each."""
    gaps = [*axis.jumps, len(values)]
    x, y = np.insert(axis.positions, gaps, np.nan), np.insert(values, gaps, np.nan, axis=0)
    if not axis.joined:
        style.update(ls='', marker='o', ms=2 + 1.5 * style['lw'], mew=0)
    panel.plot(np.tile(x, y.shape[1]), y.T.ravel(), **style)


def _trusted(summary: Mapping[str, Any], kinds: list[str]) -> float:
    limits = summary.get('trusted_up_to') or {}
    return min((np.min(limits[kind]) for kind in kinds if limits.get(kind) is not None), default=np.inf)


def _mark_trust(panel: Any, summary: Mapping[str, Any], kinds: list[str], top: float) -> None:
    """Shade the energies at which some bands no longer hold, and name each kind's limit."""
    limits: dict[float, list[str]] = {}
    for kind, limit in (summary.get('trusted_up_to') or {}).items():
        if kind in kinds and limit is not None and np.min(limit) - summary['level'] < top - 0.5:
            limits.setdefault(round(float(np.min(limit)) - summary['level'], 1), []).append(_NAMES[kind])
    for index, (limit, names) in enumerate(sorted(limits.items())):
        panel.axhspan(limit, top, color='black', alpha=0.045, lw=0)
        side = ('left', 'right', 'center')[index % 3]
        panel.text(
            (0.01, 0.99, 0.5)[index % 3],
            limit + 0.15,
            f'{" and ".join(names)}: trusted up to {limit:g} eV',
            transform=panel.get_yaxis_transform(),
            ha=side,
            va='bottom',
            size=8,
            bbox={'fc': 'white', 'ec': '#999999', 'lw': 0.5, 'pad': 2},
        )


def _largest_errors(bands: RealArray, reference: RealArray) -> RealArray:
    count = min(bands.shape[1], reference.shape[1])
    errors = 1000 * np.abs(bands[:, :count] - reference[:, :count])
    return np.where(reference[:, :count] < REACH, errors, 0).max(axis=1).clip(_SMALLEST_ERROR)
