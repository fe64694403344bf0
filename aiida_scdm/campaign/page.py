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
from aiida_scdm.plots.band_axis import energy_range

MAX_PICTURES = 1000  # about 15 kB each
_WIDTH, _HEIGHT = 600, 400  # of the bands, in the picture's own units
_BINS_A_DECADE = 4
_MAX_POINTS = 300


def campaign_page(name: str, records: Sequence[Record]) -> str:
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
    exponents = np.log10(np.clip(etas, 1e-3, 1e5))
    low, high = min(math.floor(exponents.min()), -1), max(math.floor(exponents.max()) + 1, 1)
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

    paths = {}
    for role, values in energies.items():
        lines = [
            band for band in values.swapaxes(-1, -2).reshape(-1, len(x)) if band.min() < top and band.max() > bottom
        ]
        branches = np.split(np.arange(len(x)), axis.jumps if axis.joined else np.arange(1, min(len(x), _MAX_POINTS)))
        branches = [points[:: 1 + len(x) // _MAX_POINTS] for points in branches[:_MAX_POINTS]]
        paths[role] = ''.join(_path(x[points], height(band[points])) for band in lines for points in branches)
    return {
        'paths': paths,
        'kinds': shown,
        'ticks': [(round(tick * scale), name) for tick, name in zip(axis.ticks, axis.names, strict=True)],
        'levels': [(int(height(energy)), energy) for energy in range(5 * math.ceil(bottom / 5), math.ceil(top), 5)],
    }


def _path(x: Any, y: Any) -> str:
    steps = np.diff([x, y]).T.ravel().tolist() or [8, 0]  # a lone point is a dash
    return f'M{x[0]} {y[0]}l' + ' '.join(map(str, steps)).replace(' -', '-')
