"""Screen a folder of crystals at `fast`, and list its semiconductors by their electron mass.

    python examples/screen.py examples/benchmarks/crystals

It waits for the campaign `screening`, and runs only the crystals that this does not have yet.
"""

import argparse
import time

from aiida_scdm.campaign import Recipe, Selection, query_campaign, submit_campaign

CAMPAIGN = 'screening'
SEMICONDUCTORS = Selection(where="character == 'insulator' and gap < 4 and electron_mass != null")
WAIT = 10  # seconds between looks at the campaign


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('sources', nargs='+', help='structure files, or folders of them')
    parser.add_argument('--pseudos', default=(), help='a folder or a family; the default is PseudoDojo')
    parser.add_argument('--max-active', type=int, help='how many crystals run at once')
    arguments = parser.parse_args()

    recipe = Recipe(protocol='fast', spin='auto', pseudos=arguments.pseudos)
    submit_campaign(arguments.sources, CAMPAIGN, recipe, max_active=arguments.max_active)
    while query_campaign(CAMPAIGN, Selection(states=['waiting', 'running'])):
        time.sleep(WAIT)

    records = query_campaign(CAMPAIGN, SEMICONDUCTORS)
    print(f'{"crystal":16}{"gap (eV)":18}electron mass')
    for record in sorted(records, key=lambda record: record.summary['properties']['electron_mass']):
        print(f'{record.name:16}{with_error(record, "gap"):18}{with_error(record, "electron_mass")}')
    for record in query_campaign(CAMPAIGN, Selection(states=['failed', 'refused'])):
        print(f'{record.name} has no result. {record.cause}')


def with_error(record, key):
    return f'{record.summary["properties"][key]:.3f} ± {record.summary["property_errors"][key]:.3f}'


if __name__ == '__main__':
    main()
