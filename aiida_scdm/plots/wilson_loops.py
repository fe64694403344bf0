"""The centres of the Wilson loops, from which the topological indices are read."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from aiida_scdm.plots.frame import finish, new_figure
from aiida_scdm.properties.wilson import Loop


def draw_wilson_loops(path: Path, planes: Mapping[str, Sequence[Loop]], title: str) -> None:
    """Draw one panel for each plane, with the plane's name under it."""
    figure = new_figure(3.0 + 3.0 * len(planes), 4.8)
    panels = figure.subplots(1, len(planes), sharey=True, squeeze=False)[0]
    for panel, (name, loops) in zip(panels, planes.items(), strict=True):
        places = np.array([loop.place for loop in loops])
        centres = np.array([loop.centres for loop in loops])
        # The centres repeat with the lattice. Showing a little more than one period keeps those at 0 in one piece.
        repeated = np.hstack([centres - 1, centres, centres + 1])
        panel.plot(
            np.repeat(places, repeated.shape[1]), repeated.ravel(), '.', ms=4, label='one for each occupied band'
        )
        panel.set(xlim=places[[0, -1]], ylim=(-0.1, 1.1), xlabel=name)
    panels[0].set_ylabel('phase of the loop / 2π')
    finish(figure, panels[0], title, path)
