"""Builders from a protocol."""

import copy
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder
from aiida_quantumespresso.common.types import SpinType
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_scdm.errors import InputError
from aiida_scdm.settings import Settings
from aiida_scdm.workflows.pseudos import check_relativity, choose_pseudos, spin_parameters
from aiida_scdm.workflows.roles import JOB_ROLES, needed_jobs

_PARALLEL_JOBS = ('projwfc', 'pw2wannier90')
_OVERRIDES = {'parameters', 'pseudo_family', 'pseudos', 'cutoffs', 'cutoff_stringency', 'clean_workdir', 'scf', 'nscf'}
_NAMELISTS = {'CONTROL', 'SYSTEM', 'ELECTRONS'}
_DAY = 86_400


def check_overrides(overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the overrides with pw.x's namelists in upper case and their keys in lower case, as AiiDA wants them."""
    checked = dict(overrides or {})
    if unknown := sorted(set(checked) - _OVERRIDES):
        raise InputError(f'There is no override {unknown[0]!r}. Use {", ".join(sorted(_OVERRIDES))}.')
    for step in {'scf', 'nscf'} & set(checked):
        ports = {*PwBaseWorkChain.spec().inputs, 'meta_parameters'} if step == 'scf' else {'pw'}
        pw_ports = set(PwBaseWorkChain.spec().inputs['pw']) if step == 'scf' else {'parameters', 'parallelization'}
        try:
            pw = checked[step].get('pw', {})
            namelists = {
                name.upper(): {key.lower(): value for key, value in namelist.items()}
                for name, namelist in pw.get('parameters', {}).items()
            }
            unknown = sorted((set(checked[step]) - ports) | (set(pw) - pw_ports) | (set(namelists) - _NAMELISTS))
        except AttributeError:
            unknown = ['a value in place of a mapping']
        if unknown:
            raise InputError(
                f'`{step}` cannot take {unknown[0]}. Nest keywords as {step}: pw: parameters: SYSTEM: name: value.'
            )
        checked[step] = {**checked[step], 'pw': {**pw, 'parameters': namelists}}
    return checked


def fill_builder(
    builder: Any,
    inputs: dict[str, Any],
    overrides: dict[str, Any],
    codes: Mapping[str, Any],
    structure: orm.StructureData,
    spin_type: SpinType,
    moments: Mapping[str, Any] | None,
    options: Mapping[str, Any] | None,
) -> ProcessBuilder:
    """Fill a builder from a protocol's `inputs` and the user's `overrides`, which win over everything."""
    merged = recursive_merge(inputs, overrides)
    settings = Settings.from_dict(merged['parameters'])
    spin_orbit = spin_type is SpinType.SPIN_ORBIT
    family = overrides.get('pseudo_family') or inputs['spin_orbit_pseudo_family' if spin_orbit else 'pseudo_family']
    pseudos, cutoffs = choose_pseudos(structure, merged, family)
    namelists = recursive_merge(spin_parameters(structure, pseudos, spin_type, moments), {'SYSTEM': cutoffs})
    scf = recursive_merge(inputs['scf'], {'pw': {'pseudos': pseudos, 'parameters': namelists}})
    scf = recursive_merge(scf, overrides.get('scf', {}))
    check_relativity(pseudos, bool(scf['pw']['parameters']['SYSTEM'].get('lspinorb')))

    pw_code = load_role(codes, 'pw')
    options = PwBaseWorkChain.set_default_resources(
        {'max_wallclock_seconds': _DAY, **(options or {})}, pw_code.computer.scheduler_type
    )
    # The user's options for one step win over those for all.
    own_options = recursive_merge(options, scf['pw'].get('metadata', {}).get('options', {}))
    base = PwBaseWorkChain.get_builder_from_protocol(pw_code, structure, 'balanced', scf, options=own_options)
    base = base._inputs(prune=True)
    builder.scf.pw = {name: value for name, value in base['pw'].items() if name != 'structure'}
    for name in {'kpoints', 'kpoints_distance', 'max_iterations'} & set(scf):
        builder.scf[name] = base[name]
    builder.nscf.pw = {name: orm.Dict(value) for name, value in merged['nscf']['pw'].items()}
    builder.structure = structure
    builder.parameters = orm.Dict(merged['parameters'])
    builder.clean_workdir = orm.Bool(merged['clean_workdir'])
    set_jobs(builder, settings, codes, options)
    return builder


def set_jobs(builder: Any, settings: Settings, codes: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    """Give each job that the settings need its code and options. Only Quantum ESPRESSO runs under MPI."""
    for job in needed_jobs(settings):
        if job not in builder:
            continue
        code, own = load_role(codes, JOB_ROLES[job]), copy.deepcopy(dict(options))
        if job not in _PARALLEL_JOBS:
            own['withmpi'] = False
            if 'num_machines' in own['resources']:
                # Our own jobs make a thread of each core that they are given.
                cores = count_ranks(own['resources'] | {'num_machines': 1}, code.computer) if job == 'bloch' else 1
                own['resources'] = {'num_machines': 1, 'num_mpiprocs_per_machine': cores}
        builder[job].code = code
        builder[job].metadata.options = own


def load_role(codes: Mapping[str, Any], role: str) -> Any:
    if role not in codes:
        raise InputError(f'These settings need a code for {role!r}. Add it to `codes`; `aiida-scdm setup` makes one.')
    return orm.load_code(codes[role]) if isinstance(codes[role], str | int) else codes[role]


def count_ranks(resources: Mapping[str, Any], computer: orm.Computer) -> int:
    on_each = resources.get('num_mpiprocs_per_machine') or computer.get_default_mpiprocs_per_machine() or 1
    machines = resources.get('num_machines')
    return int(machines * on_each if machines else resources.get('tot_num_mpiprocs', 1))
