"""The parser of `scdm.bloch`."""

from pathlib import Path

from aiida_scdm.data.bloch import BlochData
from aiida_scdm.parsers.job import JobParser


class BlochParser(JobParser):
    """Store the arrays of a `BlochCalculation`."""

    def parse_result(self, folder: Path) -> None:
        """Attach the states."""
        self.out('bloch', BlochData.from_folder(folder))
