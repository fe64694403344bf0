"""`aiida-scdm rerun`: run again with other settings."""

from pathlib import Path
from typing import Any

import click

from aiida_scdm.cli.options import campaign_options, change_options, selection_options, take, take_recipe
from aiida_scdm.cli.sections import SectionedCommand
from aiida_scdm.cli.startup import quick_start
from aiida_scdm.errors import InputError


@click.command(cls=SectionedCommand, short_help='Run again with other settings.')
@click.argument('name')
@selection_options
@campaign_options
@click.option(
    '--out', '-o', type=click.Path(path_type=Path), metavar='FOLDER', help='Where the results of a single run go.'
)
@change_options
def rerun(
    name: str, max_active: int | None, wait: bool, dry_run: bool, out: Path | None, profile: str | None, **options: Any
) -> None:
    """Run again with other settings, repeating only the steps that they touch.

    NAME is a campaign, whose selected crystals go to the daemon, or the PK, UUID or result folder of a run, which
    is done here and now. Settings that are not given stay as they were. The old result stays too, linked to the new.
    """
    change = take_recipe(options)
    with quick_start():
        from aiida import orm

        from aiida_scdm.campaign.groups import campaigns_of, load_target
        from aiida_scdm.campaign.reruns import Rebuilders, rerun_campaign, rerunnable
        from aiida_scdm.campaign.selection import Selection
        from aiida_scdm.cli.overview import follow_campaign
        from aiida_scdm.cli.progress import run_and_write
        from aiida_scdm.formats.folder import check_writable
        from aiida_scdm.launch.foreground import use_foreground_runner
        from aiida_scdm.launch.profile import load_profile

    load_profile(profile, create=False)
    target, selection = load_target(name), Selection(**take(Selection, options))
    if not isinstance(target, orm.Group):
        if not rerunnable(target, selection, change):
            raise InputError(f'The run {target.pk} is still active, or does not match the filters.')
        if out:
            check_writable(out)
        use_foreground_runner()
        rebuilders = Rebuilders(change)
        builder = rebuilders.builder(target)
        builder.metadata.label = target.label
        if dry_run:
            click.echo(f'Would rerun {target.label or target.pk}')
        else:
            run_and_write(builder, rebuilders.extras(target, builder), out, campaigns_of(target))
        return
    if out:
        raise InputError('--out is for a single run. `aiida-scdm export` writes the files of a campaign.')
    result = rerun_campaign(name, selection, change, max_active=max_active, dry_run=dry_run)
    for crystal, cause in result.refused:
        click.secho(f'Refused {crystal}: {cause}', fg='yellow', err=True)
    listed = ', '.join(result.added if dry_run else result.added[:20] + ['...'] * (len(result.added) > 20))
    click.echo(
        f'{"Would rerun" if dry_run else "Rerunning"} {len(result.added)}: {listed or "none that has ended matches"}'
    )
    if result.refused and not result.added:
        raise InputError('No crystal can run with this change. The refusals above give the remedies.')
    if result.added and not dry_run:
        follow_campaign(name, wait)
