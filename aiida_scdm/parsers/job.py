"""What the parsers of `aiida-scdm-job` share."""

import json
from pathlib import Path
from typing import Any

from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_scdm.jobs import ERROR_FILE, RESULT_FOLDER

_EXIT_CODES = {
    'TooFewBandsError': 'ERROR_TOO_FEW_BANDS',
    'SingularProjectionError': 'ERROR_SINGULAR_PROJECTIONS',
    'UnfoldingError': 'ERROR_UNFOLDING_FAILED',
    'MemoryError': 'ERROR_OUT_OF_MEMORY',
}


class JobParser(Parser):
    """Stores the result of a job, or else finds out why there is none."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        """Attach the outputs, or return the exit code of the failure."""
        result = Path(kwargs['retrieved_temporary_folder'], RESULT_FOLDER)
        if result.is_dir():
            return self.parse_result(result)
        if ERROR_FILE in self.retrieved.base.repository.list_object_names():
            error = json.loads(self.retrieved.base.repository.get_object_content(ERROR_FILE, 'r'))
            label = _EXIT_CODES.get(error['type'], 'ERROR_INVALID_INPUT')
            return self.exit_codes[label].format(message=error['message'])
        if self.node.exit_status:  # the scheduler has named the cause
            return ExitCode(self.node.exit_status, self.node.exit_message)
        last_lines = (self.node.get_scheduler_stderr() or 'It may have been killed.').strip().splitlines()[-2:]
        return self.exit_codes.ERROR_NO_RESULT.format(message=' '.join(last_lines))

    def parse_result(self, folder: Path) -> ExitCode | None:
        """Attach the outputs in the job's result folder."""
        raise NotImplementedError
