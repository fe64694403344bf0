"""The parser of `scdm.localize`."""

from pathlib import Path

from aiida.engine import ExitCode

from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.parsers.job import JobParser


class LocalizeParser(JobParser):
    """Store the gauge of a `LocalizeCalculation`, also an unconverged one, from which another job can go on."""

    def parse_result(self, folder: Path) -> ExitCode | None:
        """Attach the gauge, and say whether it has converged."""
        gauge = GaugeData.from_folder(folder)
        self.out('gauge', gauge)
        if not gauge.get_array('converged'):
            return self.exit_codes.ERROR_NOT_CONVERGED.format(steps=gauge.get_array('iterations'))
        return None
