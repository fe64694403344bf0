"""The columns of a campaign: the names that `--where`, `--sort` and `--columns` take."""

import difflib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from aiida_scdm.campaign.records import Record
from aiida_scdm.errors import InputError

# An index is a whole number or the word `undecided`. A list holds numbers, and `words` holds texts.
Kind = Literal['number', 'index', 'text', 'flag', 'list', 'words']


@dataclass(frozen=True)
class Column:
    """One value of each crystal, which is None where the crystal has none."""

    name: str
    heading: str
    read: Callable[[Record], Any]
    kind: Kind = 'number'
    style: str = '.3f'  # of its fractional numbers

    @property
    def is_numeric(self) -> bool:
        """Whether it holds one number."""
        return self.kind in ('number', 'index')

    def show(self, value: Any) -> str:
        """Return a value as a table shows it."""
        if value is None:
            return ''
        if isinstance(value, list):
            return ' '.join(map(self.show, value))
        if isinstance(value, float):
            return format(value, 'z' + self.style)
        return str(value)


def _of_record(name: str, heading: str | None = None, kind: Kind = 'text') -> Column:
    return Column(name, heading or name, lambda record: getattr(record, name), kind, '.2f')


def _of_summary(name: str, heading: str | None = None, kind: Kind = 'number') -> Column:
    return Column(name, heading or name, lambda record: record.summary.get(name), kind, '.2f')


def _eta(kind: str, heading: str) -> Column:
    return Column(f'eta_{kind}', heading, lambda record: (record.summary.get('eta') or {}).get(kind), style='.2f')


def _remark(record: Record) -> str | None:
    if record.summary.get('flagged'):
        return 'flagged'
    return record.cause


def _property(
    name: str, heading: str, key: str | None = None, reduce: Callable[[Any], Any] | None = None, **more: Any
) -> list[Column]:
    """Return the columns of a property and of its error. `reduce` makes one value of what the summary holds."""

    def reader(part: str) -> Callable[[Record], Any]:
        def read(record: Record) -> Any:
            value = (record.summary.get(part) or {}).get(key or name)
            if reduce and isinstance(value, list | dict):
                return reduce(value)
            return value

        return read

    column = Column(name, heading, reader('properties'), **more)
    if column.kind in ('text', 'index') or key == 'z2':
        return [column]
    error = replace(column, name=f'{name}_error', heading=f'± {heading}', read=reader('property_errors'), style='.2g')
    return [column, error]


def _energy(edge: dict[str, Any]) -> float | None:
    return edge['energy']


def _length(vector: list[float]) -> float:
    return math.hypot(*vector)


_RUN = [
    _of_record('name'),
    _of_record('formula'),
    Column('elements', 'elements', lambda record: sorted(record.elements), 'words'),
    _of_record('state'),
    _of_record('pk', 'PK', 'number'),
    _of_record('uuid', 'UUID'),
    Column('remark', 'remark', _remark, 'text'),
    _of_summary('flagged', kind='flag'),
    Column('warnings', 'warnings', lambda record: ' '.join(record.summary.get('warnings', ())), 'text'),
    _of_summary('spin', kind='text'),
    _of_summary('method', kind='text'),
    _of_summary('num_wann', 'functions'),
    _of_summary('num_bands', 'bands'),
    _of_summary('num_excluded', 'excluded'),
    _of_summary('level', 'level (eV)'),
    _of_summary('spread', 'spread (Å²)'),
    _of_summary('symmetry_error', 'asymmetry (meV)'),
    _of_record('eta', 'η₂ (meV)', 'number'),
    _eta('wannier', 'η₂ of the functions'),
    _eta('tight_binding', 'η₂ of H(R)'),
    _eta('ht', 'η₂ of HT'),
]
PROPERTY_COLUMNS = [
    *_property('character', 'character', kind='text'),
    *_property('gap', 'gap (eV)'),
    *_property('direct_gap', 'direct gap (eV)'),
    *_property('valence_maximum', 'valence maximum (eV)', reduce=_energy),
    *_property('conduction_minimum', 'conduction minimum (eV)', reduce=_energy),
    *_property('electron_mass', 'electron mass'),
    *_property('hole_mass', 'hole mass'),
    *_property('electron_masses', 'electron masses', kind='list'),
    *_property('hole_masses', 'hole masses', kind='list'),
    *_property('fermi_energy', 'Fermi energy (eV)'),
    *_property('dos_at_fermi', 'DOS (1/eV)'),
    *_property(
        'plasma_frequency',
        'plasma frequency (eV)',
        'plasma_frequencies',
        lambda values: _length(values) / math.sqrt(len(values)),
        style='.2f',
    ),
    *_property('plasma_frequencies', 'plasma frequencies (eV)', kind='list', style='.2f'),
    *_property('magnetization', 'moment (μB)', reduce=_length),
    *_property('z2', 'Z₂', reduce=lambda indices: indices[0], kind='index'),
    *_property('z2_indices', 'Z₂ indices', 'z2', kind='list'),
    *_property('chern', 'Chern number', reduce=lambda numbers: max(numbers, key=abs), kind='index'),
    *_property('anomalous_hall', 'Hall conductivity (S/cm)', reduce=_length, style='.1f'),
    *_property('fermi_sheets', 'Fermi sheets'),
]
COLUMNS = {column.name: column for column in (*_RUN, *PROPERTY_COLUMNS)}


def find_column(name: str) -> Column:
    """Return the column of a name, or list the right names."""
    if name in COLUMNS:
        return COLUMNS[name]
    guess = ''.join(f' Did you mean {close}?' for close in difflib.get_close_matches(name.lower(), COLUMNS, n=1))
    names = ', '.join(known for known in COLUMNS if known.removesuffix('_error') not in COLUMNS.keys() - {known})
    raise InputError(
        f'There is no column {name!r}.{guess} The columns are: {names}. A property has its error as in gap_error.'
    )


def split_names(text: str) -> list[str]:
    """Return the names in a list that commas or spaces divide."""
    names = text.replace(',', ' ').split()
    if not names:
        raise InputError('The list of columns is empty. Give names such as name,gap.')
    return names


def sort_records(records: Sequence[Record], names: Sequence[str]) -> list[Record]:
    """Sort by each name in turn, downwards where it begins with a minus. Crystals without the value come last."""
    ordered = list(records)
    for name in reversed(names):
        column = find_column(name.removeprefix('-'))
        ranked = []
        rest = []
        for record in ordered:
            value = column.read(record)
            if value is None or (isinstance(value, str) and column.kind != 'text'):
                rest.append(record)
            else:
                ranked.append(record)
        ordered = sorted(ranked, key=column.read, reverse=name.startswith('-')) + rest
    return ordered
