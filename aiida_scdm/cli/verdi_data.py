"""`verdi data scdm.tight_binding`: the files of a stored model."""

from pathlib import Path
from typing import Any

import click
from aiida.cmdline.params import arguments, types
from aiida.cmdline.utils import decorators, echo

from aiida_scdm.cli.options import write_option
from aiida_scdm.errors import ScdmError

_NODE = types.DataParamType(sub_classes=('aiida.data:scdm.tight_binding',))


@click.group('scdm.tight_binding')
def tight_binding() -> None:
    """Export tight-binding models of aiida-scdm."""


@tight_binding.command()
@arguments.DATUM(type=_NODE)
@click.option('--out', '-o', '--output', type=click.Path(path_type=Path), required=True, help='The folder or file.')
@click.option(
    '--format',
    '-F',
    'fileformat',
    type=click.Choice(['hr', 'tb', 'win', 'xyz']),
    help="Write this one file of the node's own H(R), and not the whole result folder.",
)
@click.option('--force', '-f', is_flag=True, help='Replace that file if it exists.')
@write_option
@decorators.with_dbenv()
def export(datum: Any, out: Path, fileformat: str | None, force: bool, include: tuple[str, ...]) -> None:
    """Write the result folder of the run that gave a model, or one file of it."""
    if fileformat and include:
        echo.echo_critical('--write adds files to a folder, and --format writes one file. Leave out one of the two.')
    if fileformat and out.exists() and not force:
        echo.echo_critical(f'{out} exists. Give another name, or --force.')
    try:
        if fileformat:
            datum.export(str(out), fileformat=fileformat, overwrite=True)
        else:
            datum.get_model().write(out, include)
    except (ScdmError, OSError) as error:
        echo.echo_critical(str(error))
    echo.echo_success(f'Wrote {out}')
