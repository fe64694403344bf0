"""Register the programs of a computer as codes, and try them in a job."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.engine import CalcJob
from aiida.manage import get_manager

from aiida_scdm import __version__
from aiida_scdm.errors import InputError
from aiida_scdm.launch.codes import PROGRAMS, register_code
from aiida_scdm.launch.recipe import Recipe
from aiida_scdm.launch.resources import recipe_options

# Quantum ESPRESSO's programs print their version, then stop for want of an input.
_VERSION = re.compile(r'(?:Program \w+ +v\.|Wannier90: *|aiida-scdm-job )(\d\S*)')
_SERIAL = ('job', 'wannier90')


class VersionCalculation(CalcJob):
    """Start one program as its real jobs will, and fetch what it prints."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input('arguments', valid_type=orm.List)

    def prepare_for_submission(self, folder: Any) -> CalcInfo:
        with folder.open('empty', 'w'):
            pass
        code, job = CodeInfo(), CalcInfo()
        code.code_uuid, code.cmdline_params = self.inputs.code.uuid, self.inputs.arguments.get_list()
        code.stdin_name, code.stdout_name = 'empty', 'version.out'
        job.codes_info, job.retrieve_list = [code], ['version.out']
        return job


def locate_programs(computer: orm.Computer, given: Mapping[str, str], prepend_text: str) -> dict[str, str]:
    """Return the path of each program that the computer has, by role. pw.x's siblings are looked for beside it too."""
    found: dict[str, str] = {}
    try:
        with computer.get_transport() as transport:
            for role, program in PROGRAMS.items():
                beside = [f'{found["pw"].rpartition("/")[0]}/{program.executable}'] if found else []
                names = [given[role]] if role in given else [*beside, program.executable]
                lookup = ' || '.join(f'command -v -- {shlex.quote(name)}' for name in names)
                _, output, _ = transport.exec_command_wait(
                    f'{computer.get_prepend_text()}\n{prepend_text}\necho; {lookup}'
                )
                path = output.rstrip('\n').rpartition('\n')[2]  # the preamble may print lines of its own
                if path.startswith('/') and path.endswith(names[-1].rpartition('/')[2]):
                    found[role] = path
                elif role in given or role == 'pw':
                    raise InputError(
                        f'{names[-1]} is not found on {computer.label}. Give its full path with --{role}, or load its '
                        'module with --prepend-text.'
                    )
    except InputError:
        raise
    except Exception as error:  # each transport plugin has its own errors
        raise InputError(f'{computer.label} cannot be reached: {error}. Try `verdi computer test` on it.') from error
    return found


def check_program(
    computer: orm.Computer, role: str, path: str, prepend_text: str, recipe: Recipe
) -> tuple[orm.InstalledCode, str]:
    """Register a program and return its code and version. A code that fails its job is hidden, so no run picks it."""
    code = register_code(computer, role, path, prepend_text)
    options = recipe_options(replace(recipe, cores=1, walltime=5 / 60), code)
    options['withmpi'] &= role not in _SERIAL
    arguments = orm.List(['--version'] if role in _SERIAL else [])
    _, node = (
        get_manager()
        .get_runner()
        .run_get_node(VersionCalculation, code=code, arguments=arguments, metadata={'options': options})
    )
    files = node.outputs.retrieved.base.repository if 'retrieved' in node.outputs else None
    printed = (
        '\n'.join(files.get_object_content(name, 'rb').decode(errors='replace') for name in files.list_object_names())
        if files
        else ''
    )
    version = _VERSION.search(printed)
    if version and (role != 'job' or version[1] == __version__):
        return code, version[1]
    code.is_hidden = True
    if version:
        raise InputError(f'{path} is of version {version[1]}, and this is {__version__}. Install the same one there.')
    raise InputError(
        f'{path} does not start in a job on {computer.label}. Check --prepend-text and the mpirun command. '
        f'The job (PK {node.pk}) printed:\n{printed.strip()[-600:]}'
    )
