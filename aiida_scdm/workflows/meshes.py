"""How the workchains let the meshes follow the tolerance. The rules are those of `selection/meshes.py`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_scdm.arrays import Mesh
from aiida_scdm.calculations.meshes import make_mesh
from aiida_scdm.data.bands import channel_energies
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.structures import cell_and_positions
from aiida_scdm.ht.checks import ht_error
from aiida_scdm.kspace.mesh_choice import choose_mesh
from aiida_scdm.selection import meshes
from aiida_scdm.settings import Settings
from aiida_scdm.workflows.graph import outputs_of, pw_job
from aiida_scdm.workflows.pw_inputs import is_hybrid
from aiida_scdm.workflows.steps import call

# The extra of an scf that a run with `spacings` made, as against a user's own parent calculation. It is the name of
# the planned mesh, or None if the user chose the mesh.
SCF_STAGE = 'scdm_scf_stage'
_ROUGH_THRESHOLD = 1e-5  # Ry an atom, for an scf that only gives the next one its start
# With fewer electrons, one more job costs more than the steps that it saves.
_FEWEST_ELECTRONS_FOR_ROUGH_SCF = 12
# A crystal with none of these is taken for a metal at first. That only concerns the cost: its bands have the last word.
_NONMETALS = {
    *('H', 'He', 'B', 'C', 'N', 'O', 'F', 'Ne', 'Si', 'P', 'S', 'Cl', 'Ar'),
    *('Ge', 'As', 'Se', 'Br', 'Kr', 'Sb', 'Te', 'I', 'Xe', 'Rn'),
}


def divisions(mesh: orm.KpointsData) -> Mesh:
    """Return the three numbers of a mesh."""
    first, second, third = map(int, mesh.get_kpoints_mesh()[0])
    return first, second, third


def as_node(mesh: Mesh, label: str) -> orm.KpointsData:
    """Return a stored mesh, whose choice is a step with this label in the graph."""
    outputs, _ = call(make_mesh, label, divisions=orm.List(list(mesh)))
    return outputs['mesh']


def mesh_of_job(job: orm.CalcJobNode | None) -> Mesh | None:
    """Return the mesh of a pw.x job, or None if it had a list of points."""
    if job is None or job.inputs.kpoints.base.attributes.get('mesh', None) is None:
        return None
    return divisions(job.inputs.kpoints)


def follow_tolerance(inputs: Mapping[str, Any]) -> bool:
    """Say whether a run with these inputs chooses its meshes. Otherwise pw.x computes the mesh of the functions."""
    settings = Settings(**inputs['parameters'].get_dict())
    if 'spacings' not in inputs or inputs['spacings']['replace'] != settings.kpoints_distance:
        return False
    if 'mesh' in inputs or 'eigenvalues' in inputs:
        return False
    # Pictures of the functions are drawn from pw.x's own files.
    if settings.route == 'standard' or not settings.symmetry or settings.plot_functions:
        return False
    if 'parent_folder' not in inputs:
        return not is_hybrid(inputs['scf']['pw']['parameters'].get_dict())
    parent = pw_job(inputs['parent_folder'])
    return parent is not None and SCF_STAGE in parent.base.extras.all


def is_rough(job: orm.CalcJobNode) -> bool:
    """Say whether an scf was only meant to give the next one its start."""
    return job.base.extras.get(SCF_STAGE, None) == 'rough_scf'


def is_magnetic(parameters: Mapping[str, Any]) -> bool:
    """Say whether an scf with these parameters can have moments."""
    system = parameters.get('SYSTEM', {})
    return system.get('nspin') == 2 or any(name.startswith('starting_magnetization') for name in system)


def first_scf(
    planned: Mapping[str, Any], structure: orm.StructureData, parameters: Mapping[str, Any], pseudos: Mapping[str, Any]
) -> str:
    """Return the name of the planned mesh on which the scf begins."""
    if is_magnetic(parameters):  # a coarser start could end in another magnetic state
        return 'metal_scf'
    num_electrons = sum(pseudos[kind].z_valence for kind in structure.get_site_kindnames())
    num_electrons -= parameters.get('SYSTEM', {}).get('tot_charge', 0)
    if num_electrons % 2 == 0 and _NONMETALS & structure.get_symbols_set():
        return 'scf'
    is_rougher = not meshes.covers(divisions(planned['rough_scf']), divisions(planned['scf']))
    differs = divisions(planned['scf']) != divisions(planned['metal_scf'])
    if is_rougher and differs and num_electrons >= _FEWEST_ELECTRONS_FOR_ROUGH_SCF:
        return 'rough_scf'
    return 'metal_scf'


def next_scf(planned: Mapping[str, Any], job: orm.CalcJobNode) -> str | None:
    """Return the name of the planned mesh on which a finished scf must go on, or None if it will do."""
    mesh = mesh_of_job(job)
    if mesh is None or not job.base.extras.get(SCF_STAGE, None):
        return None
    outputs = outputs_of(job)
    needed = 'metal_scf'
    if not is_magnetic(job.inputs.parameters.get_dict()) and 'output_band' in outputs:
        results = outputs['output_parameters']
        num_occupied = results['number_of_electrons']
        if not results.get('non_colinear_calculation'):
            num_occupied /= 2
        if meshes.is_insulator(channel_energies(outputs['output_band'])[0], num_occupied):
            needed = 'scf'
    if meshes.covers(mesh, divisions(planned[needed])) and not is_rough(job):
        return None
    return needed


def scf_parameters(parameters: dict[str, Any], name: str | None, num_atoms: int, has_density: bool) -> dict[str, Any]:
    """Return the parameters of the scf on the planned mesh of this name, which may start from an earlier density."""
    electrons: dict[str, Any] = {}
    if name == 'rough_scf':
        electrons['conv_thr'] = num_atoms * _ROUGH_THRESHOLD
    if has_density:
        electrons['startingpot'] = 'file'
    return recursive_merge(parameters, {'ELECTRONS': electrons})


def ht_miss(bloch: BlochData, tolerance: float) -> float | None:
    """Return HT's error in meV if it is more than its share of the tolerance, and else None."""
    error = max(ht_error(bloch.get_record())).rms
    if meshes.ht_misses(error, tolerance):
        return error
    return None


def finer_nscf(inputs: Mapping[str, Any], mesh: Mesh) -> Mesh | None:
    """Return the next mesh for the nscf, or None at the limit of cost."""
    return _finer(inputs, mesh, meshes.LARGEST_NSCF, math.inf)


def finer_for_functions(inputs: Mapping[str, Any], bloch: BlochData) -> Mesh | None:
    """Return the next mesh on which HT makes the states, or None at the limit of cost."""
    most_points = meshes.LARGEST_OVERLAPS / bloch.count_computed_bands() ** 2
    return _finer(inputs, stored_mesh(bloch, 'divisions'), meshes.LARGEST_FUNCTIONS, most_points)


def _finer(inputs: Mapping[str, Any], mesh: Mesh, factor: float, most_points: float) -> Mesh | None:
    geometry = cell_and_positions(inputs['structure'])
    planned = choose_mesh(*geometry, inputs['spacings']['functions'])
    return meshes.finer_mesh(*geometry, mesh, min(factor * math.prod(planned), most_points))


def stored_mesh(bloch: BlochData, name: str) -> Mesh:
    """Return the `divisions` or the `nscf_divisions` of stored states."""
    if name not in bloch.get_arraynames():
        name = 'divisions'
    first, second, third = np.asarray(bloch.get_array(name)).tolist()
    return first, second, third


def describe(mesh: Mesh) -> str:
    """Return a mesh as 6×6×4."""
    return '×'.join(map(str, mesh))
