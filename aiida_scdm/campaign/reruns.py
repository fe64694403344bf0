"""Run selected crystals again with a change."""

from tqdm import tqdm

from aiida_scdm.campaign.daemon import check_broker, keep_going
from aiida_scdm.campaign.entries import add_waiting
from aiida_scdm.campaign.groups import Target, find_campaign
from aiida_scdm.campaign.rebuilders import Rebuilders
from aiida_scdm.campaign.records import Record
from aiida_scdm.campaign.selection import Selection
from aiida_scdm.campaign.submission import Submission, check_max_active, set_max_active
from aiida_scdm.errors import InputError
from aiida_scdm.launch.profile import exclusive, load_profile
from aiida_scdm.launch.recipe import Recipe


def rerun_campaign(
    name: str,
    selection: Selection | None = None,
    change: Recipe | None = None,
    *,
    max_active: int | None = None,
    dry_run: bool = False,
) -> Submission:
    """Queue a rerun of each selected crystal that has ended. What `change` leaves out stays as it was."""
    load_profile(create=False)
    group = find_campaign(name)
    if group is None:
        raise InputError(f'There is no campaign {name!r}. `aiida-scdm status` lists them.')
    check_max_active(max_active)
    change = change or Recipe()
    result = Submission()
    rebuilders = Rebuilders(change, campaign=True)
    if not dry_run:
        check_broker()
    with exclusive('submit'):
        for record in tqdm(rerunnable(group, selection or Selection(), change), delay=2, leave=False, disable=None):
            node = record.load_node()
            try:
                builder = rebuilders.builder(node)
                if not dry_run:
                    set_max_active(group, max_active, builder.scf.pw.code.computer, builder.scf.pw.metadata.options)
                    add_waiting(group, record.name, builder, rebuilders.extras(node, builder))
                result.added.append(record.name)
            except InputError as error:
                result.refused.append((record.name, str(error)))
        if result.added and not dry_run:
            keep_going(group)
    return result


def rerunnable(target: Target, selection: Selection, change: Recipe) -> list[Record]:
    """Return the newest selected run of each crystal. With no change, only failures are worth another run."""
    ended = [record for record in selection.apply(target) if record.state in ('finished', 'failed', 'replaced')]
    if ended and change == Recipe():
        ended = [record for record in ended if not record.summary]
        if not ended:
            raise InputError('Nothing would change. Give a new setting, such as --sigma or --protocol.')
    return list({record.key or record.uuid: record for record in ended}.values())
