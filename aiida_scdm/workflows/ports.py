"""The ports that both workchains have, and the checks that need no calculation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine.processes.workchains.workchain import WorkChainSpec
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_scdm.calculations.bloch import BlochCalculation
from aiida_scdm.crystal.alignment import is_same_crystal
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.structures import cell_and_positions
from aiida_scdm.errors import InputError
from aiida_scdm.ht.referee import NUM_PROBES
from aiida_scdm.kspace.mesh import MAX_MESH_POINTS
from aiida_scdm.settings import Settings
from aiida_scdm.workflows.pw_inputs import is_hybrid
from aiida_scdm.workflows.roles import needed_jobs


def define_ports(spec: WorkChainSpec) -> None:
    def optional(name: str, valid_type: type, description: str) -> None:
        spec.input(name, valid_type=valid_type, required=False, help=description)

    spec.input('structure', valid_type=orm.StructureData, help='The crystal. Fractional k-points refer to its cell.')
    spec.input('parameters', valid_type=orm.Dict, default=orm.Dict, help='The settings; an empty one chooses them all.')
    optional('mesh', orm.KpointsData, 'A Γ-centred mesh, in place of the one from `kpoints_distance`.')
    optional('bands_kpoints', orm.KpointsData, 'Where to give the bands, in place of the high-symmetry path.')
    optional('parent_folder', orm.RemoteData, 'The folder of a finished scf of this crystal, to start from.')
    optional('eigenvalues', orm.BandsData, "Corrected eigenvalues on the mesh, to interpolate in place of pw.x's.")
    spec.expose_inputs(
        PwBaseWorkChain,
        namespace='scf',
        exclude=('clean_workdir', 'pw.structure', 'pw.parent_folder'),
        namespace_options={'help': 'The scf. Without k-points of its own, it runs on the mesh.'},
    )
    spec.input_namespace('nscf', required=False, help='What the pw.x runs after the scf change in its inputs.')
    optional('nscf.pw.parameters', orm.Dict, 'What the runs after the scf change in its parameters.')
    optional('nscf.pw.parallelization', orm.Dict, 'The parallelization of the runs after the scf.')
    expose_job(spec, BlochCalculation, 'bloch')
    spec.input_namespace('stored', required=False, help='Results of an earlier run, for a rerun.')
    optional('stored.bloch', BlochData, 'The `bloch` output of an earlier run, in place of pw.x.')
    optional('stored.reference', orm.BandsData, 'The direct bands of an earlier run, in place of a new validation.')
    spec.inputs.validator = _validate

    spec.output('summary', valid_type=orm.Dict, help='The figures of the run, its errors and its warnings.')
    spec.output('bloch', valid_type=BlochData, help='What a rerun needs of the wavefunctions.')
    spec.output_namespace('bands', help='The bands by kind: `ht`, `wannier`, `tight_binding` and `dft`.')
    spec.output('bands.ht', valid_type=orm.BandsData, required=False, help='From Hamiltonian transformation.')
    spec.output('bands.dft', valid_type=orm.BandsData, required=False, help='From pw.x directly, with `validate`.')
    spec.exit_code(320, 'ERROR_PARENT_FOLDER_UNUSABLE', 'The given scf cannot be used. {message}')
    spec.exit_code(401, 'WARNING_TOLERANCE_EXCEEDED', 'The result is flagged. {message}')


def expose_job(spec: WorkChainSpec, job: Any, namespace: str) -> None:
    """Expose the code and the options of a job. The workchain supplies the rest."""
    options = {'required': False, 'populate_defaults': False, 'help': f'The code and options of the {namespace} job.'}
    spec.expose_inputs(job, namespace=namespace, include=('code', 'metadata'), namespace_options=options)
    spec.inputs[namespace].validator = None


def _validate(inputs: Mapping[str, Any], ports: Any) -> str | None:
    try:
        settings = Settings.from_dict(inputs['parameters'].get_dict())
    except InputError as error:
        return str(error)
    if 'localize' not in ports and settings.route != 'native':
        return 'HT needs the native route. Leave out `route`.'
    for job in needed_jobs(settings):
        if job in ports and 'code' not in inputs.get(job, {}):
            return f'These settings need `{job}.code`.'
    if 'mesh' in inputs:
        try:
            divisions, offset = inputs['mesh'].get_kpoints_mesh()
        except AttributeError:
            return '`mesh` is a list of points. Set it with `set_kpoints_mesh`.'
        if any(offset) or min(divisions) < 1 or np.prod(divisions, dtype=float) > MAX_MESH_POINTS:
            return f'`mesh` must hold Γ, and have between 1 and {MAX_MESH_POINTS:,} points.'
    if 'bands_kpoints' in inputs and 'kpoints' not in inputs['bands_kpoints'].get_arraynames():
        return '`bands_kpoints` is a mesh. Give a list of points, with `set_kpoints`.'
    if (bloch := inputs.get('stored', {}).get('bloch')) is not None and 'ht_kpoints' in bloch.get_arraynames():
        given = inputs['bands_kpoints'].get_kpoints() if 'bands_kpoints' in inputs else None
        if given is not None and not np.array_equal(bloch.get_array('ht_kpoints')[:-NUM_PROBES], given):
            return '`stored.bloch` has its HT bands at other k-points. Leave it out, or give those as `bands_kpoints`.'
    scf = parent_calculation(inputs.get('parent_folder'))
    if scf is not None:
        last = scf.outputs.output_structure if 'output_structure' in scf.outputs else scf.inputs.structure
        if not is_same_crystal(cell_and_positions(last), cell_and_positions(inputs['structure'])):
            return '`parent_folder` belongs to another structure. Give the structure of that calculation.'
    parameters = (scf.inputs.parameters if scf else inputs['scf']['pw']['parameters']).get_dict()
    if settings.validate and ('eigenvalues' in inputs or is_hybrid(parameters)):
        return 'pw.x cannot compute hybrid-functional or corrected bands off the mesh. Leave out `validate`.'
    return None


def parent_calculation(folder: orm.RemoteData | None) -> Any:
    """Return the pw.x calculation that made a folder, if AiiDA knows it."""
    creator = folder.creator if folder is not None else None
    return creator if creator is not None and (creator.process_type or '').endswith('quantumespresso.pw') else None
