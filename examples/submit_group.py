"""Put structures in an AiiDA group, and submit it as a campaign.

verdi run examples/submit_group.py
aiida-scdm status strain
"""

from aiida import orm
from ase.build import bulk

from aiida_scdm.campaign import Recipe, submit_campaign

group, is_new = orm.Group.collection.get_or_create('strained silicon')
if is_new:
    group.add_nodes([orm.StructureData(ase=bulk('Si', a=a, cubic=True), label=f'a={a}').store() for a in (5.3, 5.5)])

recipe = Recipe(
    pseudos='/usr/share/espresso/pseudo/Si.pz-vbc.UPF',
    mesh=(3, 3, 3),
    overrides={'cutoffs': {'ecutwfc': 12}, 'parameters': {'max_tries': 1}},
)
print(submit_campaign(group, 'strain', recipe, max_active=1))
