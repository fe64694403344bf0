"""Tables for the terminal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida_scdm.formats.text import printable

_REFERENCES = {'dft': 'against pw.x', 'ht': 'estimated with HT'}


def table(rows: Sequence[Sequence[Any]], align: str) -> str:
    """Return rows as columns, each aligned by its `<` or `>`."""
    cells = [['' if value is None else printable(str(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        '  '.join(f'{cell:{side}{width}}' for cell, side, width in zip(row, align, widths, strict=True))
        for row in cells
    )
    return '\n'.join(line.rstrip() for line in lines)


def result_table(summary: Mapping[str, Any], pk: int | None, out: Path | None) -> str:
    rows = [('Crystal', f'{summary["formula"]}, {"×".join(map(str, summary["mesh"]))} k-points')]
    if summary['num_wann']:
        rows.append(('Functions', '{num_wann}, from {num_bands} bands ({num_excluded} excluded)'.format(**summary)))
        rows.append(('Spread', f'{summary["spread"]:.3f} Å²'))
    if composition := summary.get('composition'):
        channels = composition if isinstance(composition[0], list) else [composition]
        for spin, functions in zip(('up ', 'down ') if len(channels) == 2 else ('',), channels, strict=True):
            rows += [(f'  {spin}{index}', orbitals) for index, orbitals in enumerate(functions, 1)]
    if etas := summary['eta']:
        values = ', '.join(f'{eta:.2f} meV ({kind})' for kind, eta in etas.items())
        rows.append(('Error η₂', f'{values}, {_REFERENCES[summary["eta_reference"]]}'))
    limits = ', '.join(f'{top - summary["level"]:+.1f} eV ({kind})' for kind, top in summary['trusted_up_to'].items())
    rows.append(('Trusted to', f'{limits} from the level'))
    rows.append(('Run', f'PK {pk}, UUID {summary["uuid"]}'))
    rows.append(('Files', str(out) if out else f'`aiida-scdm export {pk} --out FOLDER` writes them'))
    rows.append(('Cite', f'the {len(summary["citations"])} papers under `citations` in summary.json'))
    return table(rows, '<<')
