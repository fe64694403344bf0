"""Tables for the terminal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida_scdm.cli.property_rows import property_rows
from aiida_scdm.formats.text import printable
from aiida_scdm.methods import ORBITAL_START

_REFERENCES = {'dft': 'against pw.x', 'ht': 'estimated with HT'}


def table(rows: Sequence[Sequence[Any]], align: str) -> str:
    """Return rows as columns, each aligned by its `<` or `>`."""
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        '  '.join(f'{cell:{side}{width}}' for cell, side, width in zip(row, align, widths, strict=True))
        for row in cells
    )
    return '\n'.join(line.rstrip() for line in lines)


def result_table(summary: Mapping[str, Any], pk: int | None, out: Path | None) -> str:
    """Return what a command prints of its result. `pk` is None where no AiiDA profile holds it."""
    rows = [('Crystal', f'{summary["formula"]}, {"×".join(map(str, summary["mesh"]))} k-points')]
    if summary['num_wann']:
        rows.append(('Functions', '{num_wann}, from {num_bands} bands ({num_excluded} excluded)'.format(**summary)))
        rows.append(('Spread', f'{summary["spread"]:.3f} Å²'))
    rows += _function_rows(summary)
    if summary['eta']:
        values = ', '.join(f'{eta:.2f} meV ({kind})' for kind, eta in summary['eta'].items())
        rows.append(('Error η₂', f'{values}, {_REFERENCES[summary["eta_reference"]]}'))
    rows += _trust_rows(summary, 'trusted_from', 'Trusted from')
    rows += _trust_rows(summary, 'trusted_up_to', 'Trusted to')
    rows += _operator_rows(summary)
    rows += property_rows(summary)
    if pk is not None:
        rows.append(('Run', f'PK {pk}, UUID {summary["uuid"]}'))
    rows.append(('Files', str(out or f'`aiida-scdm export {pk} --out FOLDER` writes them')))
    rows.append(('Cite', f'the {len(summary["citations"])} papers under `citations` in summary.json'))
    return table(rows, '<<')


def _cell(value: Any) -> str:
    if value is None:
        return ''
    return printable(str(value))


def _function_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    if summary.get('method') == ORBITAL_START:
        return [('Orbitals', summary['orbitals'])]
    composition = summary.get('composition')
    if not composition or summary.get('method') == 'scdm':  # hybrids of many orbitals would fill the screen
        return []
    channels = {'': composition}
    if summary['spin'] == 'collinear':
        channels = dict(zip(('up ', 'down '), composition, strict=True))
    return [
        (f'  {spin}{number}', orbitals)
        for spin, functions in channels.items()
        for number, orbitals in enumerate(functions, 1)
    ]


def _operator_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if cut := summary.get('truncation'):
        text = '{hoppings} of {hoppings_before}'
        if cut['eta_before'] is not None:
            text += '; η₂ was {eta_before:.2f} meV with all, and {eta_without_fit:.2f} meV before the new fit'
        rows.append(('Hoppings', text.format(**cut)))
    if curvature := summary.get('berry_curvature'):
        rows.append(('Curvature', '{size:.3g} Å² by HT; the model differs by {difference:.2g} Å²'.format(**curvature)))
    return rows


def _trust_rows(summary: Mapping[str, Any], key: str, title: str) -> list[tuple[str, str]]:
    """Return a row with the limits that were measured, if any was."""
    limits = [
        f'{limit - summary["level"]:+.1f} eV ({kind})'
        for kind, limit in summary.get(key, {}).items()
        if limit is not None
    ]
    if not limits:
        return []
    return [(title, f'{", ".join(limits)} from the level')]
