"""The properties of a result, as rows of the table that a command prints."""

import math
from collections.abc import Mapping
from typing import Any

# By key: the title and the unit
_ROWS = {
    'character': ('Character', ''),
    'gap': ('Gap', 'eV'),
    'direct_gap': ('Direct gap', 'eV'),
    'electron_masses': ('Electron masses', ''),
    'hole_masses': ('Hole masses', ''),
    'fermi_energy': ('Fermi energy', 'eV'),
    'dos_at_fermi': ('Density of states', '/eV'),
    'plasma_frequencies': ('Plasma frequencies', 'eV'),
    'magnetization': ('Magnetization', 'μB'),
    'z2': ('Z₂', ''),
    'chern': ('Chern number', ''),
    'anomalous_hall': ('Hall conductivity', 'S/cm'),
    'fermi_sheets': ('Fermi sheets', ''),
}
_MOST_DECIMALS = 4


def property_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return a title and a text for each property that has a value or a note."""
    values = summary.get('properties') or {}
    rows: list[tuple[str, str]] = []
    for key, (title, unit) in _ROWS.items():
        value = values.get(key)
        if key == 'gap' and value == 0:  # the character says so
            continue
        lines = []
        if value is not None:
            lines.append(f'{_with_error(value, summary["property_errors"].get(key))} {unit}')
        if key in summary.get('property_notes', {}):
            lines.append(summary['property_notes'][key])
        rows += zip((title, ''), lines, strict=False)
    return rows


def _with_error(value: Any, error: Any) -> str:
    """Round a number to the first digits of its error, and the error upwards."""
    if isinstance(value, list):
        return ', '.join(map(_with_error, value, error or [None] * len(value)))
    if not isinstance(value, float):
        return str(value)
    if not error:
        return f'{value:z.4g}'
    decimals = min(max(1 - math.floor(math.log10(error)), 0), _MOST_DECIMALS)
    rounded = math.ceil(error * 10**decimals) / 10**decimals
    return f'{value:z.{decimals}f} ± {rounded:.{decimals}f}'
