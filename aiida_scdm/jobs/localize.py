"""Minimize the spread of a stored gauge, for each spin channel."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.gauge.atomic import freeze_by_projectability
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.gauge.spread import near_atoms
from aiida_scdm.gauge.two_step import minimize_in_two_steps
from aiida_scdm.gauge.variational import Localization, minimize_spread
from aiida_scdm.jobs import INPUT_FILE, RESULT_FOLDER
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.settings import Settings

BLOCH_FOLDER, START_FOLDER = 'bloch', 'start'
# Å² a step, for each function. Ten times as much can stop on the plateau around a saddle point, 3% too high.
DEFAULT_CONVERGENCE = 1.25e-6


def main(folder: Path) -> None:
    job = json.loads((folder / INPUT_FILE).read_text())
    bloch, start = BlochStates.read(folder / BLOCH_FOLDER), GaugeRecord.read(folder / START_FOLDER)
    localize(bloch, start, Attempt.from_dict(job['attempt']), Settings(**job['settings'])).write(folder / RESULT_FOLDER)


def localize(bloch: BlochStates, start: GaugeRecord, attempt: Attempt, settings: Settings) -> GaugeRecord:
    results = [_localize_channel(bloch, channel, gauge, attempt, settings) for channel, gauge in enumerate(start.gauge)]
    spreads = [near_atoms(result.spread, bloch.positions, bloch.cell, bloch.mesh) for result in results]
    return GaugeRecord(
        gauge=np.array([result.gauge for result in results]),
        centres=np.array([spread.centres for spread in spreads]),
        spreads=np.array([spread.spreads for spread in spreads]),
        initial_spread=start.initial_spread or sum(result.initial_spread for result in results),
        iterations=start.iterations + max(result.iterations for result in results),
        converged=all(result.converged for result in results),
    )


def _localize_channel(
    bloch: BlochStates, channel: int, gauge: Any, attempt: Attempt, settings: Settings
) -> Localization:
    overlaps, neighbours = bloch.overlaps(channel, attempt.num_bands), bloch.neighbours
    frozen = attempt.frozen(bloch.energies[channel])
    if settings.frozen_projectability:
        weights = bloch.projectabilities[channel, bloch.sources, : attempt.num_bands]
        frozen = freeze_by_projectability(weights, settings.frozen_projectability, frozen, attempt.num_wann)
    if settings.localizer == 'none':
        return replace(
            minimize_spread(overlaps, gauge, neighbours, bloch.mesh, frozen=frozen, max_steps=0), converged=True
        )
    minimize = minimize_in_two_steps if settings.localizer == 'two-step' else minimize_spread
    return minimize(
        overlaps,
        gauge,
        neighbours,
        bloch.mesh,
        frozen=frozen,
        tolerance=settings.convergence or DEFAULT_CONVERGENCE * attempt.num_wann,
        max_steps=settings.max_steps,
        progress=lambda step, spread: print(f'step {step}: {spread:.4f} Å²', flush=True),
    )
