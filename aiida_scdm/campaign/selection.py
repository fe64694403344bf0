"""Select the crystals of a campaign by their outcome or their provenance."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_scdm.campaign.groups import Target, load_target, runs_in
from aiida_scdm.campaign.records import STATES, Record, read_records
from aiida_scdm.errors import InputError
from aiida_scdm.launch.codes import load_code
from aiida_scdm.launch.profile import load_profile


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Conditions that must all hold. They are the filters of `report`, `rerun` and `export`."""

    states: Sequence[str] = ()  # any of these, or `flagged`; by default all but `replaced`
    elements: Sequence[str] = ()  # all of these
    eta_above: float | None = None  # meV
    eta_below: float | None = None
    spread_above: float | None = None  # total, Å²
    spread_below: float | None = None
    used_pseudo: str | None = None  # a file, a file's name, an MD5 sum or a family's label
    used_code: str | None = None

    def apply(self, target: Target) -> list[Record]:
        if unknown := set(self.states) - {*STATES, 'flagged'}:
            raise InputError(f'There is no state {min(unknown)!r}. Use {", ".join(STATES)} or flagged.')
        records = list(filter(self._holds, read_records(target)))
        for text, find in ((self.used_pseudo, _pseudo_ids), (self.used_code, _code_ids)):
            if text is not None:
                query = runs_in(target, project='id').append(
                    orm.Data, with_outgoing='run', filters={'id': {'in': find(text)}}
                )
                users = set(query.all(flat=True))
                records = [record for record in records if record.pk in users]
        return records

    def _holds(self, record: Record) -> bool:
        states = {record.state, 'flagged' if record.state == 'finished' and record.summary.get('flagged') else None}
        return (
            (bool(states & set(self.states)) if self.states else record.state != 'replaced')
            and all(element.capitalize() in record.elements for element in self.elements)
            and _between(record.eta, self.eta_above, self.eta_below)
            and _between(record.summary.get('spread'), self.spread_above, self.spread_below)
        )


def query_campaign(name: str, selection: Selection | None = None) -> list[Record]:
    """Return the records of a campaign, or of the run with this PK, UUID or result folder."""
    load_profile(create=False)
    return (selection or Selection()).apply(load_target(name))


def _between(value: float | None, above: float | None, below: float | None) -> bool:
    if value is None:
        return above is None and below is None
    return (above is None or value > above) and (below is None or value < below)


def _pseudo_ids(text: str) -> list[int]:
    from aiida_pseudo.data.pseudo import UpfData

    from aiida_scdm.formats.text import read_text
    from aiida_scdm.formats.upf import LARGEST_FILE

    md5 = hashlib.md5(read_text(text, LARGEST_FILE).encode()).hexdigest() if Path(text).is_file() else text
    filters: Any = {'or': [{'attributes.md5': md5}, {'attributes.filename': text if md5 == text else ''}]}
    files = orm.QueryBuilder().append(UpfData, filters=filters, project='id')
    family = orm.QueryBuilder().append(orm.Group, filters={'label': text}, tag='family')
    if found := files.all(flat=True) + family.append(UpfData, with_group='family', project='id').all(flat=True):
        return found
    raise InputError(f'No stored pseudopotential is {text!r}. Give its file, its name, its MD5 sum or its family.')


def _code_ids(text: str) -> list[Any]:
    return [load_code(text).pk]
