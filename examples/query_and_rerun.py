"""Query the campaign of `submit_group.py`, and rerun its worst result with another window. No pw.x runs.

verdi run examples/query_and_rerun.py
"""

from aiida import orm

from aiida_scdm.campaign import Recipe, Selection, query_campaign, rerun_campaign

for record in query_campaign('strain', Selection(states=['finished'], elements=['Si'])):
    print(f'{record.name}: spread {record.summary["spread"]:.2f} Å², η₂ {record.eta:.1f} meV')

# A campaign is a plain group, so AiiDA's QueryBuilder reaches everything.
query = orm.QueryBuilder().append(orm.Group, filters={'label': 'strain'}, tag='campaign')
query.append(orm.WorkChainNode, with_group='campaign', tag='run')
query.append(orm.Dict, with_incoming='run', edge_filters={'label': 'summary'}, project='attributes.eta.wannier')
worst = max(query.all(flat=True))

change = Recipe(overrides={'parameters': {'mu': 8.0, 'sigma': 3.0}})
print(rerun_campaign('strain', Selection(eta_above=worst - 1e-6), change))
