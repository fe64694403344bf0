"""The parser of `scdm.seedname`."""

import json
from pathlib import Path

from aiida import orm
from aiida.engine import ExitCode

from aiida_scdm.jobs.seedname import SUMMARY_FILE
from aiida_scdm.parsers.job import JobParser


class SeednameParser(JobParser):
    """Store the summary of a `SeednameCalculation`."""

    def parse_result(self, folder: Path) -> ExitCode | None:
        summary = json.loads((folder / SUMMARY_FILE).read_text())
        self.out('output_parameters', orm.Dict(summary))
        return None if summary['converged'] else self.exit_codes.ERROR_NOT_CONVERGED.format(steps=summary['iterations'])
