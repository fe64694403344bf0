"""`aiida-scdm wannierize` in the folder of a `SeednameCalculation`."""

import json
from pathlib import Path

from aiida_scdm.formats.text import write_text
from aiida_scdm.jobs import INPUT_FILE, RESULT_FOLDER
from aiida_scdm.pipeline.seedname.options import SeednameOptions
from aiida_scdm.pipeline.seedname.wannierize import wannierize_seedname

INPUT_FOLDER, OUTPUT_FOLDER, SUMMARY_FILE = 'input', 'output', 'summary.json'


def main(folder: Path) -> None:
    job = json.loads((folder / INPUT_FILE).read_text())
    seedname = folder / INPUT_FOLDER / (job['seedname'] or '')
    summary = wannierize_seedname(seedname, SeednameOptions(**job['options']), folder / OUTPUT_FOLDER)
    (folder / RESULT_FOLDER).mkdir()
    write_text(folder / RESULT_FOLDER / SUMMARY_FILE, json.dumps(summary))
