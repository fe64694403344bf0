"""The parser of `scdm.functions`."""

import json
from pathlib import Path

from aiida import orm
from aiida.engine import ExitCode

from aiida_scdm.jobs.functions import WARNINGS_FILE
from aiida_scdm.parsers.job import JobParser


class FunctionsParser(JobParser):
    """Store the files of a `FunctionsCalculation`."""

    def parse_result(self, folder: Path) -> ExitCode | None:
        """Attach the files and the warnings."""
        self.out('warnings', orm.List(json.loads((folder / WARNINGS_FILE).read_text())))
        (folder / WARNINGS_FILE).unlink()
        self.out('functions', orm.FolderData(tree=folder))
        return None
