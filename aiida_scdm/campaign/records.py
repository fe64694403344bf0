"""What became of each crystal of a campaign, read with a few queries however many there are."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from aiida import orm

from aiida_scdm.campaign.groups import ACTIVE, KEY, PREVIOUS, Target, entries_in, runs_in
from aiida_scdm.launch.results import FORMULA, NOTES, full_summary
from aiida_scdm.records.version import FORMAT_VERSION

STATES = ('finished', 'running', 'waiting', 'failed', 'refused', 'replaced')


@dataclass
class Record:
    """One crystal of a campaign. `summary` is the content of `summary.json`, and empty without a result."""

    name: str
    state: str
    pk: int
    uuid: str
    formula: str | None = None
    cause: str | None = None  # of a failure or refusal
    exit_status: int | None = None
    key: str | None = None
    previous: str | None = None  # the UUID of the run that this one replaces
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def eta(self) -> float | None:
        """Return η₂ in meV of the `wannier` bands, or of HT's where the run has no others."""
        etas = self.summary.get('eta') or {}
        return etas.get('wannier', etas.get('ht', self.summary.get('ht_error')))

    @property
    def elements(self) -> set[str]:
        return set(re.findall('[A-Z][a-z]?', self.formula or ''))

    def load_node(self) -> Any:
        """Return the workchain, or the entry of a crystal that has none."""
        return orm.load_node(self.pk)

    def as_dict(self) -> dict[str, Any]:
        names = ('name', 'state', 'pk', 'uuid', 'formula', 'cause', 'exit_status', 'previous')
        return {'format_version': FORMAT_VERSION, **self.summary, **{name: getattr(self, name) for name in names}}


def read_records(target: Target) -> list[Record]:
    """Return a record for every run and entry, by name."""
    records = {}
    if isinstance(target, orm.Group):
        # Entries come first: one that starts meanwhile is then seen twice, and not missed.
        keys = ('name', 'state', FORMULA, 'cause', KEY, PREVIOUS)
        query = entries_in(target, project=['id', 'uuid', *(f'attributes.{key}' for key in keys)])
        for pk, uuid, name, state, formula, cause, key, previous in query.all():
            records[pk] = Record(name, state, pk, uuid, formula, cause, key=key, previous=previous)
    waiting = {(record.key, record.previous): pk for pk, record in records.items() if record.state == 'waiting'}
    attributes = [f'attributes.{name}' for name in ('process_state', 'exit_status', 'exit_message', 'exception')]
    runs = runs_in(target, project=['id', 'uuid', 'label', 'extras', *attributes]).all()
    with_summary = runs_in(target, project='id')
    as_text: Any = {'attributes': {'cast': 't'}}  # AiiDA would inspect each number of a dictionary, at thrice the cost
    with_summary.append(orm.Dict, with_incoming='run', edge_filters={'label': 'summary'}, project=as_text)
    summaries = {pk: json.loads(text) for pk, text in with_summary.all()}
    for pk, uuid, label, extras, process_state, status, message, exception in runs:
        record = Record(
            label or f'run {pk}',
            'running',
            pk,
            uuid,
            extras.get(FORMULA),
            None,
            status,
            extras.get(KEY),
            extras.get(PREVIOUS),
        )
        if process_state == 'finished' and pk in summaries:
            record.state, record.summary = 'finished', full_summary(summaries[pk], uuid, extras.get(NOTES, []))
            record.formula = record.summary['formula']
        elif process_state not in ACTIVE:
            record.state, record.cause = 'failed', failure_cause(process_state, message, exception)
        records.pop(waiting.pop((record.key, record.previous), None), None)
        records[pk] = record
    _mark_replaced(list(records.values()))
    return sorted(records.values(), key=lambda record: (record.name, record.pk))


def failure_cause(process_state: str, message: str | None, exception: str | None) -> str:
    if process_state == 'killed':
        return 'The run was killed. `aiida-scdm rerun` takes it up again.'
    if exception:
        return f'{exception.strip().splitlines()[-1]} (`verdi process report` has the traceback)'
    return message or 'The run gave no result. `verdi process report` tells more.'


def _mark_replaced(records: list[Record]) -> None:
    """Mark the runs that have a rerun. A result stands, though, if all its reruns have failed."""
    by_uuid = {record.uuid: record for record in records}
    states = {record.uuid: record.state for record in records}
    for record in records:
        earlier, seen = by_uuid.get(record.previous or ''), set()
        while earlier and earlier.uuid not in seen:
            if not (states[record.uuid] == 'failed' and states[earlier.uuid] == 'finished'):
                earlier.state = 'replaced'
            seen.add(earlier.uuid)
            earlier = by_uuid.get(earlier.previous or '')
