"""`aiida-scdm report`: a campaign's results as a table, JSON, CSV or a page."""

import json
from pathlib import Path
from typing import Any

import click

from aiida_scdm.cli.options import profile_option, selection_options
from aiida_scdm.cli.sections import SectionedCommand
from aiida_scdm.cli.startup import quick_start
from aiida_scdm.errors import InputError


@click.command(cls=SectionedCommand, short_help="List a campaign's results.")
@click.argument('name')
@click.option('--json', 'as_json', is_flag=True, help='Print a list of summaries, each with its state.')
@click.option('--csv', 'as_csv', is_flag=True, help='Print comma-separated values.')
@click.option('--html', type=click.Path(path_type=Path), metavar='FILE', help='Write a self-contained page.')
@selection_options
@profile_option
def report(name: str, as_json: bool, as_csv: bool, html: Path | None, profile: str | None, **filters: Any) -> None:
    """List a campaign's crystals with their errors and spreads.

    NAME is a campaign, or the PK, UUID or result folder of a run.
    """
    if as_json and as_csv:
        raise InputError('Only one form can be printed. Leave out --json or --csv.')
    with quick_start():
        from aiida_scdm.campaign.rows import as_csv_text, short_row
        from aiida_scdm.campaign.selection import Selection, query_campaign
        from aiida_scdm.cli.tables import table
        from aiida_scdm.formats.text import write_text
        from aiida_scdm.launch.profile import load_profile

    load_profile(profile, create=False)
    records = query_campaign(name, Selection(**filters))
    if html:
        from aiida_scdm.campaign.page import campaign_page

        write_text(html, campaign_page(name, records))
        click.echo(f'Wrote {html}', err=True)
    if as_json:
        click.echo('[' + ',\n'.join(json.dumps(record.as_dict()) for record in records) + ']')
    elif as_csv:
        click.echo(as_csv_text(records), nl=False)
    elif records and not html:
        rows = [short_row(record) for record in records]
        click.echo(table([list(rows[0]), *(list(row.values()) for row in rows)], '<<<>>>>><'))
    elif not html:
        click.echo('No crystal matches.')
