"""Submit the workchain for silicon to the daemon, wait for it, and trace its bands back through the graph.

verdi presto --use-zeromq      # if you have no profile
verdi daemon start
verdi run examples/submit_workchain.py
"""

from aiida import engine, orm
from aiida.plugins import DataFactory, WorkflowFactory
from ase.build import bulk

from aiida_scdm.campaign import local_codes

UpfData = DataFactory('pseudo.upf')

builder = WorkflowFactory('scdm.wannierize').get_builder_from_protocol(
    codes=local_codes(),  # or your own: {'pw': orm.load_code('pw@cluster'), 'job': orm.load_code(...)}
    structure=orm.StructureData(ase=bulk('Si', a=5.431)),
    protocol='fast',
    overrides={
        'pseudos': {'Si': UpfData.get_or_create('/usr/share/espresso/pseudo/Si.pz-vbc.UPF')},
        'cutoffs': {'ecutwfc': 12.0, 'ecutrho': 48.0},
        'parameters': {'tolerance': 100.0},  # meV; this mesh is coarse
    },
    options={'resources': {'num_machines': 1, 'num_mpiprocs_per_machine': 1}, 'withmpi': False},
)
node = engine.submit(builder, wait=True, wait_interval=3)
if not node.is_finished_ok:
    raise SystemExit(f'{node.exit_message} See `verdi process report {node.pk}`.')

summary = node.outputs.summary
print(f'{summary["num_wann"]} functions, spread {summary["spread"]:.2f} Å², η₂ {summary["eta"]["wannier"]:.1f} meV')

for kind in (orm.StructureData, UpfData):
    query = orm.QueryBuilder().append(orm.BandsData, filters={'id': node.outputs.bands.wannier.pk}, tag='bands')
    for ancestor in set(query.append(kind, with_descendants='bands').all(flat=True)):
        print(f'The bands descend from {kind.__name__} {ancestor.pk}')
