"""Builders for a rerun, which keep whatever of an earlier run the change does not touch."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_scdm.errors import InputError
from aiida_scdm.settings import Settings
from aiida_scdm.workflows.builders import check_overrides, load_role, set_jobs
from aiida_scdm.workflows.pseudos import check_relativity, choose_pseudos
from aiida_scdm.workflows.roles import JOB_ROLES, needed_jobs

# A change of these needs new wavefunctions; a change of any other setting needs only the database.
_NEW_STATES = ('route', 'symmetry', 'num_bands', 'num_excluded')
_PORTABLE_OPTIONS = {
    'resources',
    'withmpi',
    'max_wallclock_seconds',
    'max_memory_kb',
    'queue_name',
    'account',
    'qos',
    'environment_variables',
    'custom_scheduler_commands',
}


def rerun_builder(
    node: orm.WorkChainNode,
    overrides: Mapping[str, Any] | None,
    codes: Mapping[str, Any] | None,
    options: Mapping[str, Any] | None,
    ports: Mapping[str, Any],
    reuse: bool,
) -> Any:
    """`ports` are the new `mesh` and `bands_kpoints`, or None."""
    overrides = check_overrides(overrides)
    builder: Any = node.get_builder_restart()
    parameters = {**builder.parameters.get_dict(), **overrides.get('parameters', {})}
    parameters = {name: value for name, value in parameters.items() if value is not None}
    old, new = Settings.from_dict(builder.parameters.get_dict()), Settings.from_dict(parameters)
    builder.parameters = orm.Dict(parameters)
    if 'clean_workdir' in overrides:
        builder.clean_workdir = orm.Bool(overrides['clean_workdir'])
    changed = {name for name, value in ports.items() if value is not None}
    for name in changed:
        builder[name] = ports[name]
    if new.kpoints_distance != old.kpoints_distance and 'mesh' not in changed:
        builder.pop('mesh', None)
        changed.add('mesh')
    changed |= _change_pw(builder, overrides)
    _change_codes(builder, new, codes, options)

    stored, folder = dict(builder.pop('stored', {})), builder.pop('parent_folder', None)
    if reuse and not changed & {'scf', 'mesh'}:
        folder = _last_output(node, 'scf', 'remote_folder') or folder
        if folder is not None and is_usable(folder, builder.scf.pw.code.computer):
            builder.parent_folder = folder
        stored['bloch'] = _last_output(node, 'bloch', 'bloch') or stored.get('bloch')
        stored['reference'] = _last_output(node, 'validate', 'output_band') or stored.get('reference')
        same_states = all(getattr(old, name) == getattr(new, name) for name in _NEW_STATES)
        # Functions in real space are drawn from the wavefunctions.
        if changed or not same_states or new.plot_functions:
            stored.pop('bloch')
        if 'bands_kpoints' in changed or not new.validate:
            stored.pop('reference')
        path = _last_output(node, 'plan', 'path')
        if path is not None and 'bands_kpoints' not in builder._inputs(prune=True):
            builder.bands_kpoints = path  # the stored bands lie on it, whatever path this release would choose
        builder.stored = {name: value for name, value in stored.items() if value is not None}
    return builder


def is_usable(folder: orm.RemoteData, computer: orm.Computer) -> bool:
    return folder.computer is not None and folder.computer.uuid == computer.uuid and not folder.is_cleaned


def _last_output(node: orm.WorkChainNode, step: str, port: str) -> Any:
    calls = node.base.links.get_outgoing(link_type=(LinkType.CALL_CALC, LinkType.CALL_WORK), link_label_filter=step)
    finished = sorted((call for call in calls.all_nodes() if call.is_finished_ok), key=lambda call: call.ctime)
    return finished[-1].outputs[port] if finished else None


def _change_pw(builder: Any, overrides: dict[str, Any]) -> set[str]:
    """Apply the overrides of pw.x, and return which of `scf` and `nscf` now differ."""
    changed, pw = set(), builder.scf.pw
    if {'pseudos', 'pseudo_family', 'cutoffs'} & set(overrides):
        given = {'cutoff_stringency': 'low'} | ({} if 'pseudo_family' in overrides else {'pseudos': dict(pw.pseudos)})
        pseudos, cutoffs = choose_pseudos(builder.structure, given | overrides, overrides.get('pseudo_family', ''))
        check_relativity(pseudos, bool(pw.parameters['SYSTEM'].get('lspinorb')))
        if any(node.md5 != pw.pseudos[kind].md5 for kind, node in pseudos.items()):
            pw.pseudos = pseudos
            changed.add('scf')
        overrides = recursive_merge({'scf': {'pw': {'parameters': {'SYSTEM': cutoffs}}}}, overrides)
    for step in ('scf', 'nscf'):
        own = overrides.get(step, {'pw': {}})
        if set(own) != {'pw'} or set(own['pw']) - {'parameters', 'parallelization', 'settings'}:
            raise InputError(f'A rerun can change only `parameters`, `parallelization` and `settings` of `{step}.pw`.')
        for port, values in own['pw'].items():
            before = builder[step].pw[port].get_dict() if builder[step].pw.get(port) is not None else {}
            if (after := recursive_merge(before, values)) != before:
                builder[step].pw[port] = orm.Dict(after)
                changed |= {step} if port != 'parallelization' else set()
    return changed


def _change_codes(
    builder: Any, settings: Settings, codes: Mapping[str, Any] | None, options: Mapping[str, Any] | None
) -> None:
    pw, jobs = builder.scf.pw, [job for job in JOB_ROLES if job in builder]
    known = {JOB_ROLES[job]: builder[job].code for job in jobs if builder[job].get('code')}
    codes = {**known, 'pw': pw.code, **(codes or {})}
    pw.code = load_role(codes, 'pw')
    old = {name: value for name, value in pw.metadata.options.items() if name in _PORTABLE_OPTIONS}
    if options:
        pw.metadata.options = old = {'max_wallclock_seconds': old['max_wallclock_seconds'], **options}
    for job in set(jobs) - set(needed_jobs(settings)):
        builder[job] = {}
    set_jobs(builder, settings, codes, old)
