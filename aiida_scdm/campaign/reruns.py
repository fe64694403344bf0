"""Run selected crystals again with a change."""

from dataclasses import replace
from typing import Any

from aiida import orm
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from tqdm import tqdm

from aiida_scdm.campaign.daemon import check_broker, keep_going
from aiida_scdm.campaign.entries import add_waiting
from aiida_scdm.campaign.groups import KEY, PREVIOUS, Target, find_campaign
from aiida_scdm.campaign.records import Record
from aiida_scdm.campaign.selection import Selection
from aiida_scdm.campaign.submission import Submission, set_max_active
from aiida_scdm.errors import InputError
from aiida_scdm.launch.builders import recipe_codes
from aiida_scdm.launch.codes import PROGRAMS, load_codes
from aiida_scdm.launch.inputs import kpoints_node, mesh_node
from aiida_scdm.launch.profile import exclusive, load_profile
from aiida_scdm.launch.pseudos import LOW_CUTOFF, Pseudos
from aiida_scdm.launch.recipe import Recipe
from aiida_scdm.launch.resources import recipe_options
from aiida_scdm.launch.results import FORMULA, NOTES
from aiida_scdm.settings import Settings
from aiida_scdm.workflows.pseudos import complete_cutoffs
from aiida_scdm.workflows.roles import needed_roles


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
    if (group := find_campaign(name)) is None:
        raise InputError(f'There is no campaign {name!r}. `aiida-scdm status` lists them.')
    change, result = change or Recipe(), Submission()
    rebuilders = Rebuilders(change)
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
    if change == Recipe() and ended and not (ended := [record for record in ended if not record.summary]):
        raise InputError('Nothing would change. Give a new setting, such as --sigma or --protocol.')
    return list({record.key or record.uuid: record for record in ended}.values())


class Rebuilders:
    """Looks up the files of a change once, for any number of runs."""

    def __init__(self, change: Recipe) -> None:
        if change.spin or change.moments or change.keep_cell or change.ht_only or change.eigenvalues:
            raise InputError('A rerun keeps the crystal, its spin and its eigenvalues. Submit it as a new campaign.')
        self._change = change
        self._mesh = mesh_node(change.mesh) if change.mesh else None
        self._kpoints = kpoints_node(change.kpoints) if change.kpoints else None
        self._pseudos: Pseudos | None = None

    def builder(self, node: Any) -> Any:
        old = node.get_builder_restart()
        overrides = self._overrides(node.process_class, old)
        parameters = old.parameters.get_dict() | overrides.get('parameters', {})
        settings = Settings.from_dict({name: value for name, value in parameters.items() if value is not None})
        codes, options = self._machine(old, settings)
        new_pw = codes['pw'].uuid != old.scf.pw.code.uuid and bool(self._change.codes)
        return node.process_class.get_builder_from_result(
            node,
            overrides,
            codes=codes,
            options=options,
            mesh=self._mesh,
            bands_kpoints=self._kpoints,
            reuse=not new_pw,
        )

    def extras(self, node: Any, builder: Any) -> dict[str, Any]:
        """Return the extras of the rerun of `node` that `builder` starts."""
        old = node.base.extras.all
        notes = old.get(NOTES, [])
        if self._pseudos or 'cutoffs' in self._change.overrides:
            notes = [note for note in notes if not note.startswith(LOW_CUTOFF)]
        if self._pseudos:
            elements = [kind.symbol for kind in builder.structure.kinds]
            notes += self._pseudos.low_cutoff_notes(elements, builder.scf.pw.parameters['SYSTEM']['ecutwfc'])
        return {KEY: old.get(KEY, node.uuid), PREVIOUS: node.uuid, FORMULA: old.get(FORMULA), NOTES: notes}

    def _overrides(self, workchain: Any, old: Any) -> dict[str, Any]:
        change, overrides = self._change, dict(self._change.overrides)
        overrides.pop('pseudo_family', None)
        protocol, usual = workchain.get_protocol_inputs(change.protocol), workchain.get_protocol_inputs()
        kinds = {kind.name: kind.symbol for kind in old.structure.kinds}
        if change.pseudo_sources():
            self._pseudos = pseudos = self._pseudos or Pseudos(change.pseudo_sources(), protocol['cutoff_stringency'])
            overrides['pseudos'] = {kind: pseudos.of(symbol).node for kind, symbol in kinds.items()}
            overrides['cutoffs'] = pseudos.cutoffs(list(kinds.values()), overrides.get('cutoffs', {}))
        elif 'cutoffs' in overrides:
            given = {'ecutwfc': old.scf.pw.parameters['SYSTEM']['ecutwfc'], **overrides['cutoffs']}
            overrides['cutoffs'] = complete_cutoffs(list(old.scf.pw.pseudos.values()), given)
        elif protocol['cutoff_stringency'] != usual['cutoff_stringency']:
            raise InputError(f'The {change.protocol} protocol has other cutoffs. Give --pseudos again, or --ecutwfc.')
        if change.protocol:
            # Only what sets the protocol apart, so that the old run's overrides of pw.x stay.
            own = _differences(protocol, usual)
            own = {'parameters': protocol['parameters'], **{step: own[step] for step in {'scf', 'nscf'} & set(own)}}
            if threshold := own.get('scf', {}).pop('meta_parameters', {}).get('conv_thr_per_atom'):
                electrons = {'ELECTRONS': {'conv_thr': threshold * len(old.structure.sites)}}
                own = recursive_merge(own, {'scf': {'pw': {'parameters': electrons}}})
            overrides = recursive_merge(own, overrides)
        return overrides

    def _machine(self, old: Any, settings: Settings) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Return the codes, and the options if they change. A run from an archive moves to this machine."""
        change, roles, pw = self._change, needed_roles(settings), old.scf.pw
        if change.computer or change.codes or not pw.code.computer.is_configured:
            codes = recipe_codes(change, roles)
        else:
            codes = load_codes(pw.code.computer, set(roles) - {'pw'}) | {'pw': pw.code}
        if codes['pw'].computer.pk != pw.code.computer.pk:
            return codes, recipe_options(change, codes['pw'], local_cores=1)
        if not any(orm.load_code(label).default_calc_job_plugin in PROGRAMS['pw'].plugins for label in change.codes):
            codes['pw'] = pw.code
        if (change.cores, change.queue, change.account, change.walltime) == (None,) * 4:
            return codes, None
        before = pw.metadata.options
        cores = change.cores or before['resources'].get('num_mpiprocs_per_machine')
        options = recipe_options(replace(change, cores=cores), codes['pw'])
        return codes, {**before, **options} | ({} if change.cores else {'resources': before['resources']})


def _differences(new: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    changed = {key: value for key, value in new.items() if value != old.get(key)}
    return {
        key: _differences(value, old.get(key, {})) if isinstance(value, dict) else value
        for key, value in changed.items()
    }
