"""The programs that a run needs, by role, as AiiDA codes."""

import os
import shutil
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from aiida import orm
from aiida.common.exceptions import MultipleObjectsError, NotExistent

from aiida_scdm.errors import InputError
from aiida_scdm.launch.profile import exclusive, is_this_machine, load_computer


class Program(NamedTuple):
    executable: str
    plugins: tuple[str, ...]  # the calculations that can run it; a new code gets the first
    package: str | None  # Debian's


PROGRAMS = {
    'pw': Program('pw.x', ('quantumespresso.pw',), 'quantum-espresso'),
    'job': Program('aiida-scdm-job', ('scdm.bloch',), None),
    'projwfc': Program('projwfc.x', ('quantumespresso.projwfc',), 'quantum-espresso'),
    'pw2wannier90': Program('pw2wannier90.x', ('quantumespresso.pw2wannier90',), 'quantum-espresso'),
    'wannier90': Program('wannier90.x', ('scdm.wannier90', 'wannier90.wannier90'), 'wannier90'),
}
# The Fortran programs work in parallel by MPI ranks, so threads would only compete with them. On one machine Open MPI
# needs neither its helper daemon nor its search for fast networks, which take 0.3 s at each start.
_LOCAL_ENVIRONMENT = (
    'export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMPI_MCA_ess_singleton_isolated=1 OMPI_MCA_pml=ob1'
)


def load_codes(
    computer: orm.Computer | None, roles: Iterable[str], labels: Iterable[str] = ()
) -> dict[str, orm.InstalledCode]:
    """Return a code for each role: one named in `labels`, the computer's newest, or a new one for a local program.

    Without a computer, it is that of the named codes.
    """
    codes = dict(map(_named_code, labels))
    computer = computer or load_computer(next(iter(codes.values())).computer.label)
    for code in codes.values():
        if code.computer.pk != computer.pk:
            raise InputError(
                f'{code.full_label} is not on {computer.label}. The jobs share files: give codes of one computer.'
            )
    with exclusive('codes'):
        return {role: codes.get(role) or _find_code(computer, role) for role in roles}


def local_codes(roles: Iterable[str] = ('pw', 'job')) -> dict[str, orm.InstalledCode]:
    """Return this machine's codes by role, for `get_builder_from_protocol`. Missing ones are registered."""
    return load_codes(load_computer(), roles)


def register_code(computer: orm.Computer, role: str, executable: str, prepend_text: str = '') -> orm.InstalledCode:
    """Return the code with this executable and preamble, stored under a free label if it is new."""
    for code in _codes_of(computer, role):
        if (str(code.filepath_executable), code.prepend_text) == (executable, prepend_text):
            return code
    taken = set(
        orm.QueryBuilder()
        .append(orm.AbstractCode, filters={'dbcomputer_id': computer.pk}, project='label')
        .all(flat=True)
    )
    stem = PROGRAMS[role].executable.removesuffix('.x')
    labels = [stem, *(f'{stem}-{number}' for number in range(2, len(taken) + 3))]
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=executable,
        label=next(label for label in labels if label not in taken),
        default_calc_job_plugin=PROGRAMS[role].plugins[0],
        prepend_text=prepend_text,
    ).store()


def load_code(label: str) -> orm.Code:
    try:
        return orm.load_code(label)
    except (NotExistent, MultipleObjectsError, ValueError):
        raise InputError(f'{label!r} is not one code. Give LABEL@COMPUTER as in `verdi code list`.') from None


def _named_code(label: str) -> tuple[str, orm.InstalledCode]:
    code = load_code(label)
    for role, program in PROGRAMS.items():
        if code.default_calc_job_plugin in program.plugins and isinstance(code, orm.InstalledCode):
            return role, code
    plugins = ', '.join(plugin for program in PROGRAMS.values() for plugin in program.plugins)
    raise InputError(f'The code {label!r} is of no use here. Give an installed code for one of: {plugins}.')


def _codes_of(computer: orm.Computer, role: str) -> list[orm.InstalledCode]:
    query = orm.QueryBuilder().append(orm.InstalledCode, filters={'dbcomputer_id': computer.pk}, tag='code')
    codes = query.order_by({'code': {'id': 'desc'}}).all(flat=True)
    return [code for code in codes if code.default_calc_job_plugin in PROGRAMS[role].plugins and not code.is_hidden]


def _find_code(computer: orm.Computer, role: str) -> orm.InstalledCode:
    program, local = PROGRAMS[role], is_this_machine(computer)
    if local and role == 'job' and (script := _own_script()):
        # Another environment's script may be of another version.
        return register_code(computer, role, script)
    for code in _codes_of(computer, role):
        path = Path(code.filepath_executable)
        if not (local and path.is_absolute()) or path.exists():
            return code
    if not local:
        raise InputError(f'{computer.label} has no code for {program.executable}. Add it with `aiida-scdm setup`.')
    if executable := shutil.which(program.executable):
        return register_code(
            computer, role, str(Path(executable).absolute()), _LOCAL_ENVIRONMENT if program.package else ''
        )
    remedy = (
        f'Install it (on Debian and Ubuntu: `apt install {program.package}`)'
        if program.package
        else 'Reinstall aiida-scdm'
    )
    raise InputError(f'{program.executable} is not on the PATH. {remedy}, or name an AiiDA code with --code.')


def script_folders() -> list[str]:
    """Return where this Python's console scripts may lie. They are not on the PATH unless it is activated."""
    user_scheme = sysconfig.get_preferred_scheme('user')
    return [sysconfig.get_path('scripts'), str(Path(sys.executable).parent), sysconfig.get_path('scripts', user_scheme)]


def _own_script() -> str | None:
    return shutil.which(PROGRAMS['job'].executable, path=os.pathsep.join(script_folders()))
