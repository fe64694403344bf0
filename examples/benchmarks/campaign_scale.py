"""Time `status` and `report --json` on campaigns of synthetic results.

    python campaign_scale.py 1000 10000

It works in a temporary AiiDA folder. The results are copies of one summary, and nothing is computed.
"""

import os
import sys
import tempfile
from pathlib import Path

from measure import COMMAND, Cost, measure

SUMMARY = {
    'formula': 'Si2',
    'cell': [[0.0, 2.7155, 2.7155], [2.7155, 0.0, 2.7155], [2.7155, 2.7155, 0.0]],
    'mesh': [11, 11, 11],
    'num_wann': 24,
    'spread': 61.234567890123,
    'spreads': [2.551440328755] * 24,
    'centres': [[0.123456789012, 1.234567890123, 2.345678901234]] * 24,
    'eta': {'wannier': 1.234567890123, 'tight_binding': 2.345678901234},
    'tries': [{'num_wann': 24, 'eta': 1.234567890123, 'spread': 61.234567890123}] * 3,
    'citations': ['x' * 80] * 5,
    'warnings': [],
}


def store_campaign(size):
    from aiida import orm
    from aiida.manage import get_manager
    from aiida.orm.entities import EntityTypes

    from aiida_scdm.campaign.groups import WORKCHAINS
    from aiida_scdm.launch.profile import load_profile

    load_profile()
    storage, user = get_manager().get_profile_storage(), orm.User.collection.get_default().pk

    def insert(kind, rows):
        return storage.bulk_insert(kind, rows, allow_defaults=True)

    finished = {'process_state': 'finished', 'exit_status': 0}
    run = {'node_type': orm.WorkChainNode.class_node_type, 'process_type': WORKCHAINS[0], 'attributes': finished}
    runs = insert(EntityTypes.NODE, [run | {'user_id': user, 'label': f'{index}.cif'} for index in range(size)])
    summary = {'node_type': orm.Dict.class_node_type, 'user_id': user, 'attributes': SUMMARY}
    summaries = insert(EntityTypes.NODE, [dict(summary) for _ in runs])
    pairs = zip(runs, summaries, strict=True)
    insert(EntityTypes.LINK, [{'input_id': a, 'output_id': b, 'label': 'summary', 'type': 'return'} for a, b in pairs])
    group = orm.Group(str(size)).store()
    insert(EntityTypes.GROUP_NODE, [{'dbgroup_id': group.pk, 'dbnode_id': pk} for pk in runs])


def main():
    print('| Stored results | `status` (s) | `report --json` (s) |\n| --- | --- | --- |')
    with tempfile.TemporaryDirectory() as folder:
        os.environ['AIIDA_PATH'] = folder
        Path(folder, '.aiida').mkdir()
        for size in sys.argv[1:] or ['1000', '10000']:
            store_campaign(int(size))
            commands = [COMMAND, 'status', size], [COMMAND, 'report', size, '--json']
            status, report = (measure('command', command, Path(folder), Cost()).total for command in commands)
            print(f'| {int(size):,} | {status:.1f} | {report:.1f} |')


if __name__ == '__main__':
    main()
