"""Properties that were added to a run after its end.

A finished workchain can get no further output. So the job takes its `summary` as an input, and gives a fuller one.
"""

from typing import Any

from aiida import orm

PROPERTIES_JOB = 'aiida.calculations:scdm.properties'


def append_additions(query: orm.QueryBuilder, **options: Any) -> orm.QueryBuilder:
    """Extend a query for workchains, tagged `run`, to the fuller summaries that jobs made of theirs, oldest first."""
    is_summary = {'label': 'summary'}
    query.append(orm.Dict, with_incoming='run', edge_filters=is_summary, tag='summary')
    has_succeeded = {'process_type': PROPERTIES_JOB, 'attributes.exit_status': 0}
    query.append(orm.CalcJobNode, with_incoming='summary', edge_filters=is_summary, filters=has_succeeded, tag='job')
    query.append(orm.Dict, with_incoming='job', edge_filters=is_summary, tag='addition', **options)
    return query.order_by({'addition': 'ctime'})


def additions_of(run: orm.ProcessNode) -> list[orm.Dict]:
    """Return the fuller summaries of one run, oldest first."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={'id': run.pk}, tag='run')
    return append_additions(query, project='*').all(flat=True)


def newest_summary(run: orm.ProcessNode) -> orm.Dict:
    """Return the summary of a finished run that has all its properties."""
    return [run.outputs.summary, *additions_of(run)][-1]
