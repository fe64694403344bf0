"""Calculation functions that choose what pw.x computes, and read its spectrum."""

from dataclasses import asdict
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.bloch.projections import scalar_orbitals
from aiida_scdm.bloch.pseudo import Pseudo
from aiida_scdm.bloch.spectrum import analyze_spectrum, count_bands, substitute_energies
from aiida_scdm.calculations.failures import reports_failures
from aiida_scdm.crystal.alignment import align
from aiida_scdm.data.bands import bands_data, channel_energies
from aiida_scdm.data.structures import cell_and_positions
from aiida_scdm.errors import InputError, TooFewBandsError
from aiida_scdm.formats.upf import parse_upf
from aiida_scdm.kspace.mesh import mesh_kpoints
from aiida_scdm.kspace.mesh_choice import choose_mesh
from aiida_scdm.kspace.path import band_path
from aiida_scdm.selection.attempts import count_functions, has_spare_bands, require_bands_for_ht
from aiida_scdm.settings import Settings


def read_pseudo(node: orm.SinglefileData) -> Pseudo:
    return parse_upf(node.get_content('rb').decode(errors='replace'), node.filename)


@calcfunction
@reports_failures
def plan(structure: orm.StructureData, parameters: orm.Dict, scf_parameters: orm.Dict, **pseudos: Any) -> Any:
    """Choose the mesh, the path, the number of bands and, if pw.x needs it, another setting of the crystal."""
    settings, system = Settings(**parameters.get_dict()), scf_parameters.get('SYSTEM', {})
    cell, positions = cell_and_positions(structure)
    mesh, path = orm.KpointsData(), orm.KpointsData()
    mesh.set_cell_from_structure(structure)
    mesh.set_kpoints_mesh(choose_mesh(cell, positions, settings.kpoints_distance))
    points, labels = band_path(cell, positions)
    path.set_cell_from_structure(structure)
    path.set_kpoints(points, labels=labels)

    files = {kind: read_pseudo(node) for kind, node in pseudos.items()}
    sizes = {kind: sum(2 * shell.degree + 1 for shell in scalar_orbitals(file)) for kind, file in files.items()}
    kinds, num_spinor = structure.get_site_kindnames(), 2 if system.get('noncolin') else 1
    num_electrons = sum(files[kind].valence for kind in kinds) - system.get('tot_charge', 0)
    num_orbitals = sum(sizes[kind] for kind in kinds)
    occupied = num_spinor * num_electrons / 2
    if settings.num_bands and settings.num_bands <= np.ceil(occupied):
        raise InputError(f'{occupied:g} bands are occupied, and the level needs one more. Raise `num_bands`.')
    functions = max(num_orbitals, ((settings.num_wann or 0) + (settings.num_excluded or 0)) // num_spinor)
    num_bands = count_bands(structure.get_cell_volume(), len(kinds), num_electrons, functions, num_spinor)
    counts = {'num_bands': settings.num_bands or num_bands, 'num_orbitals': num_spinor * num_orbitals}
    outputs = {'mesh': mesh, 'path': path, 'counts': orm.Dict(counts)}

    # Pictures of functions, spin axes and boundary conditions refer to the user's own frame.
    if not settings.plot_functions and system.get('assume_isolated', 'none') == 'none' and 'edir' not in system:
        types = np.unique(kinds, return_inverse=True)[1]
        if setting := align(cell, positions, types, may_turn=num_spinor == 1 and settings.method == 'scdm'):
            outputs['aligned'] = aligned = structure.clone()
            aligned.reset_cell(setting[0].tolist())
            aligned.reset_sites_positions(setting[1].tolist())
    return outputs


@calcfunction
def list_kpoints(mesh: orm.KpointsData) -> Any:
    """List every point of a mesh, so that pw.x computes them all, in our order."""
    kpoints = orm.KpointsData()
    kpoints.set_kpoints(mesh_kpoints(tuple(mesh.get_kpoints_mesh()[0])))
    return {'kpoints': kpoints}


@calcfunction
@reports_failures
def plan_functions(
    bands: orm.BandsData,
    pw_results: orm.Dict,
    parameters: orm.Dict,
    counts: orm.Dict | None = None,
    eigenvalues: orm.BandsData | None = None,
) -> Any:
    """Find the level and the semicore bands, and check that the bands suffice for HT and, with `counts`, a model."""
    settings, energies = Settings(**parameters.get_dict()), channel_energies(bands)
    kpoints, weights = bands.get_kpoints(also_weights=True)
    fermi_energy, outputs = pw_results.get('fermi_energy', None), {}
    if eigenvalues is not None:
        given = channel_energies(eigenvalues), eigenvalues.get_kpoints()
        energies, fermi_energy = substitute_energies(energies, kpoints, *given, settings.num_excluded or 0), None
        outputs['eigenvalues'] = bands_data(bands, energies)
    num_spinor = 2 if pw_results.get('non_colinear_calculation', False) else 1
    spectrum = analyze_spectrum(
        energies, weights, pw_results['number_of_electrons'], num_spinor, fermi_energy, settings.num_excluded
    )
    energies = energies[..., spectrum.num_excluded :]
    # Where the user fixed the bands, the errors that the result reports are the check.
    open_ended = settings.num_bands is None and eigenvalues is None
    if open_ended:
        require_bands_for_ht(energies, spectrum)
    if counts is not None:
        num_wann = count_functions(energies, spectrum, counts['num_orbitals'] - spectrum.num_excluded, settings)
        if open_ended and not has_spare_bands(energies.shape[2], num_wann, spectrum):
            raise TooFewBandsError(f'{energies.shape[2]} bands leave {num_wann} functions no room.')
    return {'spectrum': orm.Dict(asdict(spectrum)), **outputs}
