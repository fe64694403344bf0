"""A campaign as one HTML page that loads nothing else."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from aiida_scdm.campaign.records import STATES, Record
from aiida_scdm.campaign.rows import short_row
from aiida_scdm.launch.results import bands_of
from aiida_scdm.plots.band_axis import BandAxis, energy_range

MAX_PICTURES = 1000  # about 15 kB each
_WIDTH = 600  # of the bands, in the picture's own units
_HEIGHT = 400
_BINS_A_DECADE = 4
_MAX_POINTS = 300  # of a band; more would not show
_ETA_RANGE = (1e-3, 1e5)  # meV; the histogram puts what lies outside into its last bins
_LEVEL_STEP = 5  # eV between the lines of the grid


def campaign_page(name: str, records: Sequence[Record]) -> str:
    """Return the HTML, with the bands of the results that have the largest errors."""
    results = sorted((record for record in records if record.summary), key=lambda record: -(record.eta or 0))
    etas = [record.eta for record in results if record.eta is not None]
    counts = Counter(record.state for record in records)
    template = jinja2.Template(
        Path(__file__).with_name('page.html').read_text('utf-8'), autoescape=True, trim_blocks=True
    )
    return template.render(
        name=name,
        counts=[(state, counts[state]) for state in STATES if counts[state]],
        flagged=sum(bool(record.summary.get('flagged')) for record in results),
        median=statistics.median(etas) if etas else None,
        worst=max(etas, default=None),
        histogram=_histogram(etas),
        rows=[(record, short_row(record)) for record in records],
        pictures={record.pk: _picture(record) for record in results[:MAX_PICTURES]},
        without_picture=max(0, len(results) - MAX_PICTURES),
    )


def _histogram(etas: list[float]) -> list[tuple[float, float, int]]:
    """Return the edges and count of bins that are even on a logarithmic axis, over whole decades."""
    if not etas:
        return []
    exponents = np.log10(np.clip(etas, *_ETA_RANGE))
    low = min(math.floor(exponents.min()), -1)
    high = max(math.floor(exponents.max()) + 1, 1)
    counts, edges = np.histogram(exponents, _BINS_A_DECADE * (high - low), (low, high))
    return list(zip((10 ** edges[:-1]).tolist(), (10 ** edges[1:]).tolist(), counts.tolist(), strict=True))


def _picture(record: Record) -> dict[str, Any]:
    """Return SVG paths of the reference and of the best interpolation, and the ticks of both axes."""
    _, axis, bands = bands_of(record.load_node())
    shown = {
        'reference': next((kind for kind in ('dft', 'ht') if kind in bands), None),
        'model': next((kind for kind in ('wannier', 'tight_binding', 'ht') if kind in bands), None),
    }
    energies = {role: bands[kind] - record.summary['level'] for role, kind in shown.items() if kind}
    bottom, top = energy_range(energies['model'], 4)
    scale = _WIDTH / max(np.ptp(axis.positions), 1e-9)
    x = np.rint((axis.positions - axis.positions[0]) * scale).astype(int)

    def height(values: Any) -> Any:
        return np.rint((top - values) / (top - bottom) * _HEIGHT).astype(int)

    branches = _branches(axis)
    paths = {}
    for role, values in energies.items():
        all_bands = values.swapaxes(-1, -2).reshape(-1, len(x))
        lines = [band for band in all_bands if band.min() < top and band.max() > bottom]
        paths[role] = ''.join(_path(x[points], height(band[points])) for band in lines for points in branches)
    levels = range(_LEVEL_STEP * math.ceil(bottom / _LEVEL_STEP), math.ceil(top), _LEVEL_STEP)
    return {
        'paths': paths,
        'kinds': shown,
        'ticks': [(round(tick * scale), name) for tick, name in zip(axis.ticks, axis.names, strict=True)],
        'levels': [(int(height(energy)), energy) for energy in levels],
    }


def _branches(axis: BandAxis) -> list[Any]:
    """Return the indices of the k-points on each unbroken line. Points that lie on no path are a line each."""
    count = len(axis.positions)
    breaks = axis.jumps if axis.joined else np.arange(1, min(count, _MAX_POINTS))
    stride = 1 + count // _MAX_POINTS
    return [points[::stride] for points in np.split(np.arange(count), breaks)[:_MAX_POINTS]]


def _path(x: Any, y: Any) -> str:
    steps = np.diff([x, y]).T.ravel().tolist() or [8, 0]  # a lone point is a dash
    return f'M{x[0]} {y[0]}l' + ' '.join(map(str, steps)).replace(' -', '-')
