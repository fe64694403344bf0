"""The margins, title and legend that the pictures of a run share."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

SPINS = ('spin up', 'spin down')


def new_figure(width: float, height: float) -> Figure:
    # Fixed margins: an automatic layout would draw everything twice.
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.95 / width, 0.55 / height, 1 - 0.2 / width, 1 - 1.15 / height, wspace=0.05, hspace=0.06)
    return figure


def finish(figure: Figure, panel: Any, title: str, path: Path) -> None:
    height = figure.get_figheight()
    figure.suptitle(title, y=1 - 0.1 / height)
    handles, labels = panel.get_legend_handles_labels()
    columns = len(labels) if figure.get_figwidth() > 10 else (len(labels) + 1) // 2
    figure.legend(
        handles, labels, loc='upper center', bbox_to_anchor=(0.5, 1 - 0.36 / height), ncols=columns, frameon=False
    )
    figure.savefig(path, dpi=120, pil_kwargs={'compress_level': 2})
