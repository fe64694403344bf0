"""A campaign's records as the rows of a table or a spreadsheet."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from aiida_scdm.campaign.records import Record
from aiida_scdm.records.version import FORMAT_VERSION

_RECORD_COLUMNS = ('name', 'state', 'formula', 'pk', 'uuid', 'cause')
_SUMMARY_COLUMNS = ('flagged', 'num_bands', 'num_excluded', 'num_wann', 'method', 'level', 'spread', 'eta_reference')
_KINDS = ('ht', 'wannier', 'tight_binding')


def short_row(record: Record) -> dict[str, Any]:
    """Return the few columns that a table shows, by heading."""
    summary = record.summary

    def rounded(value: float | None) -> str | None:
        return None if value is None else f'{value:.2f}'

    return {
        'name': record.name,
        'formula': record.formula,
        'state': record.state,
        'PK': record.pk,
        'functions': summary.get('num_wann'),
        'spread (Å²)': rounded(summary.get('spread')),
        'η₂ (meV)': rounded(record.eta),
        'η₂ of H(R)': rounded((summary.get('eta') or {}).get('tight_binding')),
        'remark': record.cause or ('flagged' if summary.get('flagged') else None),
    }


def as_csv_text(records: Sequence[Record]) -> str:
    """Return the records as comma-separated values, with a line of headings."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator='\n')
    etas = (f'eta_{kind}' for kind in _KINDS)
    writer.writerow([*_RECORD_COLUMNS, *_SUMMARY_COLUMNS, *etas, 'mesh', 'warnings', 'format_version'])
    for record in records:
        summary = record.summary
        row = [getattr(record, name) for name in _RECORD_COLUMNS] + [summary.get(name) for name in _SUMMARY_COLUMNS]
        row += [(summary.get('eta') or {}).get(kind) for kind in _KINDS]
        row += ['x'.join(map(str, summary.get('mesh', ()))), ' '.join(summary.get('warnings', ())), FORMAT_VERSION]
        writer.writerow(map(_as_text, row))
    return text.getvalue()


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(('=', '+', '-', '@')):
        return f"'{value}"
    return value
