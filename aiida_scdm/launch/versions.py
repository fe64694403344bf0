"""Find the version of pw.x behind a code, here or on a cluster."""

import re
import shlex

from aiida import orm

from aiida_scdm.errors import InputError
from aiida_scdm.launch.recipe import Recipe
from aiida_scdm.launch.setup import find_version, print_version

_VERSION = 'scdm_version'  # an extra of a code: what it printed in a job
_TIMEOUT = 30  # seconds for pw.x to start outside a job; some MPI libraries would wait for their scheduler


def pw_version(code: orm.InstalledCode, recipe: Recipe) -> tuple[int, ...]:
    """Return the version, such as (7, 5).

    The program is asked each time, since an upgrade or a module's new default changes it under the same code. Where it
    starts only in a job, one runs in the recipe's queue, and the code keeps the answer.
    """
    version = _ask_directly(code) or code.base.extras.get(_VERSION, None)
    if version is None:
        node, printed = print_version(code, 'pw', recipe)
        version = find_version(printed)
        if version is None:
            raise InputError(
                f'{code.full_label} does not print its version, which decides how a Hubbard U is written. '
                f'The job (PK {node.pk}) printed:\n{printed.strip()[-600:]}'
            )
        code.base.extras.set(_VERSION, version)
    return tuple(int(number) for number in re.findall(r'\d+', version)[:2])


def _ask_directly(code: orm.InstalledCode) -> str | None:
    """Start pw.x without an input. It prints its version, and stops."""
    if isinstance(code, orm.ContainerizedCode):  # only a job's script knows how to quote its engine's command
        return None
    script = [
        'folder=$(mktemp -d) && cd "$folder" || exit 1',
        code.computer.get_prepend_text(),
        code.prepend_text,
        f'timeout {_TIMEOUT} {shlex.quote(str(code.filepath_executable))} < /dev/null',
        'rm -r "$folder"',
    ]
    try:
        with code.computer.get_transport() as transport:
            _, printed, _ = transport.exec_command_wait('\n'.join(script))
    except Exception as error:  # each transport plugin has its own errors
        label = code.computer.label
        raise InputError(f'{label} cannot be reached: {error}. Try `verdi computer test` on it.') from error
    return find_version(printed)
