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
        """Attach the summary, also of a minimization that has not converged."""
        summary = json.loads((folder / SUMMARY_FILE).read_text())
        self.out('output_parameters', orm.Dict(summary))
        if not summary['converged']:
            return self.exit_codes.ERROR_NOT_CONVERGED.format(steps=summary['iterations'])
        return None
