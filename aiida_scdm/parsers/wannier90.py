"""The parser of `scdm.wannier90`."""

from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_scdm.calculations.wannier90 import SEEDNAME
from aiida_scdm.formats.wannier90.results import read_wout

_LONGEST_CAUSE = 300  # characters, in an exit message


class Wannier90Parser(Parser):
    """Store the centres, spreads and bands of a `Wannier90Calculation`, or say why it stopped."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        """Read the retrieved files."""
        self._names = self.retrieved.base.repository.list_object_names()
        output = self._text(f'{SEEDNAME}.wout')
        # Version 4 writes a .werr file for every error, also after it has accepted its input.
        stopped_later = 'Exiting...' in output.partition('Starting a new Wannier90 calculation')[2]
        for name in self._names:
            if name.endswith('.werr') and not stopped_later:
                return self.exit_codes.ERROR_WERR_FILE_PRESENT.format(message=_cause(self._text(name)))
        nnkp = Path(kwargs['retrieved_temporary_folder'], f'{SEEDNAME}.nnkp')
        if nnkp.exists():
            self.out('nnkp_file', orm.SinglefileData(nnkp))
        elif 'Exiting...' in output and 'All done' not in output:
            return self.exit_codes.ERROR_EXITING_MESSAGE_IN_STDOUT.format(message=_cause(output))
        elif 'All done' not in output:
            return self._unfinished(output)
        self.out('output_parameters', orm.Dict(read_wout(output)))
        if f'{SEEDNAME}_band.dat' in self._names:
            self.out('interpolated_bands', self._bands())
        return None

    def _unfinished(self, output: str) -> ExitCode:
        if self.node.exit_status:  # the scheduler has named the cause
            return ExitCode(self.node.exit_status, self.node.exit_message)
        message = ' '.join((self.node.get_scheduler_stderr() or '').split())[:_LONGEST_CAUSE]
        if output:
            return self.exit_codes.ERROR_OUTPUT_STDOUT_INCOMPLETE.format(message=message)
        return self.exit_codes.ERROR_OUTPUT_STDOUT_MISSING.format(message=message)

    def _text(self, name: str) -> str:
        if name not in self._names:
            return ''
        return self.retrieved.base.repository.get_object_content(name, 'rb').decode(errors='replace')

    def _bands(self) -> orm.BandsData:
        kpoints = np.loadtxt(self._text(f'{SEEDNAME}_band.kpt').splitlines()[1:], ndmin=2)[:, :3]
        energies = np.loadtxt(self._text(f'{SEEDNAME}_band.dat').splitlines(), ndmin=2)[:, 1]
        labels = map(str.split, self._text(f'{SEEDNAME}_band.labelinfo.dat').splitlines())
        bands = orm.BandsData()
        bands.set_cell_from_structure(self.node.inputs.structure)
        bands.set_kpoints(kpoints, labels=[(int(index) - 1, label) for label, index, *_ in labels])
        bands.set_bands(energies.reshape(-1, len(kpoints)).T, units='eV')
        return bands


def _cause(text: str) -> str:
    return ' '.join(text.rpartition('Exiting')[2].lstrip('.').split())[:_LONGEST_CAUSE]
