"""`aiida-scdm wannierize` in the folder of a `SeednameCalculation`."""

import json
from pathlib import Path

from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import write_text
from aiida_scdm.jobs import INPUT_FILE, RESULT_FOLDER
from aiida_scdm.seedname.options import SeednameOptions
from aiida_scdm.seedname.wannierize import wannierize_seedname

INPUT_FOLDER, OUTPUT_FOLDER, SUMMARY_FILE = 'input', 'output', 'summary.json'


def main(folder: Path) -> None:
    job, source = json.loads((folder / INPUT_FILE).read_text()), folder / INPUT_FOLDER
    names = sorted({path.name.rpartition('.win')[0] for path in source.glob('*.win*')})
    if (name := job['seedname'] or (names[0] if len(names) == 1 else None)) not in names:
        raise InputError(f'The input folder has .win files for {names}. Give one of them as `seedname`.')
    summary = wannierize_seedname(source / name, SeednameOptions(**job['options']), folder / OUTPUT_FOLDER)
    (folder / RESULT_FOLDER).mkdir()
    write_text(folder / RESULT_FOLDER / SUMMARY_FILE, json.dumps(summary))
