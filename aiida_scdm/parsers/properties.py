"""The parser of `scdm.properties`."""

import json
from pathlib import Path

from aiida import orm
from aiida.engine import ExitCode

from aiida_scdm.jobs.properties import SUMMARY_FILE
from aiida_scdm.parsers.job import JobParser


class PropertiesParser(JobParser):
    """Store the summary of a `PropertiesCalculation`."""

    def parse_result(self, folder: Path) -> ExitCode | None:
        """Attach the summary."""
        self.out('summary', orm.Dict(json.loads((folder / SUMMARY_FILE).read_text())))
        return None
