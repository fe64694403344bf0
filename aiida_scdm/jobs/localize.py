"""Minimize the spread of a stored gauge."""

import json
from pathlib import Path

from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.gauge.record import GaugeRecord
from aiida_scdm.jobs import INPUT_FILE, RESULT_FOLDER
from aiida_scdm.pipeline.localizers import LOCALIZER_SETTINGS, localize
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.settings import Settings

BLOCH_FOLDER = 'bloch'
START_FOLDER = 'start'


def main(folder: Path) -> None:
    """Run the job in its folder."""
    job = json.loads((folder / INPUT_FILE).read_text())
    states = BlochStates.read(folder / BLOCH_FOLDER)
    start = GaugeRecord.read(folder / START_FOLDER)
    settings = Settings(**{name: value for name, value in job['settings'].items() if name in LOCALIZER_SETTINGS})
    functions = localize(states, start, Attempt.from_dict(job['attempt']), settings, _show_step)
    functions.write(folder / RESULT_FOLDER)


def _show_step(step: int, spread: float) -> None:
    print(f'step {step}: {spread:.4f} Å²', flush=True)
