"""`aiida-scdm wannierize`."""

import json
from pathlib import Path
from typing import Any

import click

from aiida_scdm.pipeline.seedname.options import CHOICES, SeednameOptions

_PROGRESS_EVERY = 10


@click.command(short_help="Localize from Wannier90's files.")
@click.argument('seedname', type=click.Path(path_type=Path))
@click.option(
    '--method',
    type=click.Choice(CHOICES['method']),
    help='The start. By default: the projections of the .amn file, OPF if there are more of them than functions, and '
    'SCDM on the UNK files if there is no .amn file.',
)
@click.option(
    '--localizer',
    type=click.Choice(CHOICES['localizer']),
    help="By default variational. two-step is Wannier90's method; none keeps the start.",
)
@click.option('--window', type=click.Choice(CHOICES['window']), help="SCDM's window. By default several are tried.")
@click.option('--mu', type=float, help="The window's centre, in eV.")
@click.option('--sigma', type=float, help="The window's width, in eV.")
@click.option('--opf-lambda', type=float, default=1.0, show_default=True, help="λ in OPF's Lagrangian.")
@click.option('--frozen-projectability', type=float, help='Also freeze the states above this projectability.')
@click.option('--max-steps', type=int, default=2000, show_default=True, help='Of the minimizer.')
@click.option('--convergence', type=float, help='Change of the spread in a step, in Å². By default conv_tol, or 1e-10.')
@click.option('--plot-functions', is_flag=True, help='Write the functions as XSF, cube and PNG. Needs the UNK files.')
@click.option('--out', type=click.Path(path_type=Path), help='Folder for the results. By default that of the input.')
@click.option('--json', 'as_json', is_flag=True, help='Print the summary as one JSON object.')
def wannierize(seedname: Path, out: Path | None, as_json: bool, **options: Any) -> None:
    """Localize from Wannier90's files, in place of `wannier90.x SEEDNAME`.

    Reads SEEDNAME.win, .mmn, .amn and .eig, plain or compressed, and writes the model, the gauge, the bands and a
    checkpoint in Wannier90's formats. A folder with one .win file may stand for SEEDNAME. Needs no AiiDA profile.
    """
    from aiida_scdm.pipeline.seedname.wannierize import wannierize_seedname

    summary = wannierize_seedname(seedname, SeednameOptions(**options), out, None if as_json else _show_step)
    click.echo(json.dumps(summary) if as_json else _table(summary))
    for warning in summary['warnings']:
        click.echo(f'Warning: {warning}', err=True)


def _show_step(step: int, spread: float) -> None:
    if step == 1 or step % _PROGRESS_EVERY == 0:
        click.echo(f'Step {step:4}  {spread:16.10f} Å²', err=True)


def _table(summary: dict[str, Any]) -> str:
    compositions = summary.get('composition', [''] * len(summary['spreads']))
    lines = [f'Function  {"Centre (Å)":^32}  Spread (Å²)  {"Orbitals of the start" * any(compositions)}']
    for number, (centre, spread) in enumerate(zip(summary['centres'], summary['spreads'], strict=True)):
        place = ' '.join(f'{value:z10.5f}' for value in centre)
        lines.append(f'{number + 1:8}  {place}  {spread:11.6f}  {compositions[number]}')
    window = f' ({summary["window"]}, μ {summary["mu"]:.2f} eV, σ {summary["sigma"]:.2f} eV)' if 'mu' in summary else ''
    outcome = f'{"converged" if summary["converged"] else "NOT converged"} in {summary["iterations"]} steps'
    lines += [
        f'Start     {summary["initial_spread"]:.6f} Å², from {summary["method"]}{window}',
        f'Spread    {summary["spread"]:.6f} Å², of which {summary["invariant_spread"]:.6f} invariant',
        f'Localizer {summary["localizer"]}' + f', {outcome}' * (summary['localizer'] != 'none'),
        f'Files     {" ".join(summary["files"])}',
        *(f'Cite      {paper}' for paper in summary['citations']),
    ]
    return '\n'.join(line.rstrip() for line in lines)
