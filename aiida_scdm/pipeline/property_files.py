"""The density of states of a result, and the files of the result folder that show its properties."""

import json
import re
import tempfile
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np

from aiida_scdm.arrays import Mesh, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.bxsf import write_bxsf
from aiida_scdm.formats.folder import SUMMARY, read_summary
from aiida_scdm.formats.text import write_text
from aiida_scdm.pipeline.cores import serial_blas
from aiida_scdm.pipeline.properties import SUMMARY_KEYS, electrons_of
from aiida_scdm.pipeline.result import Result
from aiida_scdm.properties.dos import DensityOfStates, smeared_dos, tetrahedron_dos
from aiida_scdm.properties.electrons import Electrons
from aiida_scdm.properties.fermi_surface import fermi_sheets
from aiida_scdm.properties.zone import scaled_mesh

_ENERGY_STEP = 0.05  # eV
_DEEPEST = 25.0  # eV below the level, as in the picture of the bands
_HIGHEST = 12.0  # eV above the level
_MARGIN = 1.0  # eV beyond the bands
_MESH_SCALES = {3: 1.5, 2: 6, 1: 20}  # by the number of directions in which the bands disperse
_MOLECULAR_WIDTH = 0.1  # eV
_MOST_TETRAHEDRON_POINTS = 4_000_000  # they take about 1 GB
_MOST_DIVISIONS = 2000
_SMEARINGS = (0.001, 10.0)  # eV


def write_property_files(folder: Path, result: Result) -> None:
    """Write `dos.png` and the Fermi surface, as far as the summary's properties reach."""
    summary = result.summary
    properties = summary.get('properties') or {}
    if not (properties.get('character') or properties.get('valence_maximum')):
        return
    from aiida_scdm.plots.dos import draw_dos

    electrons = electrons_of(result)
    with serial_blas():
        dos, shells = density_of_states(electrons, result)
        draw_dos(folder / 'dos.png', dos, shells, summary)
        if properties.get('fermi_sheets'):
            _write_fermi_surface(folder, electrons, properties['fermi_energy'], summary['formula'])


def update_folder(folder: Path, result: Result) -> None:
    """Give an existing result folder the properties of a result, and their files. All else in it stays."""
    old = read_summary(folder)
    new = {key: result.summary[key] for key in (*SUMMARY_KEYS, 'citations')}
    try:
        with tempfile.TemporaryDirectory(prefix='.partial-', dir=folder) as staging:
            write_property_files(Path(staging), result)
            files = list(Path(staging).iterdir())
            for file in files:
                file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f'{folder} cannot be written ({error.strerror}). Check it and the free space.') from error
    new['files'] = sorted({*old['files'], *(file.name for file in files)})
    write_text(folder / SUMMARY, json.dumps(old | new, indent=1) + '\n')


def density_of_states(
    electrons: Electrons, result: Result, mesh: Mesh | None = None, smearing: float | None = None
) -> tuple[DensityOfStates, list[str]]:
    """Return the density over the energies at which the model has all bands, and the names of its shells."""
    _check_request(mesh, smearing)
    dimension = int(electrons.periodic.sum())
    if not dimension:
        smearing = smearing or _MOLECULAR_WIDTH
    if mesh is None:
        mesh = scaled_mesh(electrons.mesh, _MESH_SCALES.get(dimension, 1))
    mesh = cast(Mesh, tuple(map(int, mesh)))
    shells, groups = _shells(result.summary.get('labels'))
    energies = _energies(electrons, result)
    if smearing:
        return smeared_dos(electrons, mesh, energies, smearing, groups), shells
    if np.prod(mesh) > _MOST_TETRAHEDRON_POINTS:
        raise InputError(f'Tetrahedra take {_MOST_TETRAHEDRON_POINTS:,} k-points at most. Give a `smearing`.')
    return tetrahedron_dos(electrons, mesh, energies, groups), shells


def _check_request(mesh: Any, smearing: Any) -> None:
    if smearing is not None and not (isinstance(smearing, Real) and _SMEARINGS[0] <= float(smearing) <= _SMEARINGS[1]):
        raise InputError('`smearing` is {!r}. Give a width between {:g} and {:g} eV.'.format(smearing, *_SMEARINGS))
    if mesh is None:
        return
    sizes = np.asarray(mesh)
    if sizes.shape != (3,) or sizes.dtype.kind not in 'iu' or sizes.min() < 1 or sizes.max() > _MOST_DIVISIONS:
        raise InputError(f'`mesh` is {mesh!r}. Give three whole numbers from 1 to {_MOST_DIVISIONS}.')


def _energies(electrons: Electrons, result: Result) -> RealArray:
    level = result.summary['level']
    bands = np.array([np.linalg.eigvalsh(model.plain.on_mesh(electrons.mesh)) for model in electrons.models])
    bottom = max(bands.min() - _MARGIN, electrons.complete_from, level - _DEEPEST)
    top = min(bands.max() + _MARGIN, electrons.complete_up_to, level + _HIGHEST)
    return _ENERGY_STEP * np.arange(np.ceil(bottom / _ENERGY_STEP), np.floor(top / _ENERGY_STEP))


def _shells(labels: Sequence[str] | None) -> tuple[list[str], RealArray | None]:
    """Return the shells of some labelled functions, such as `V 3d`, and which function belongs to which."""
    if not labels:
        return [], None
    shells = [re.sub(r'^([A-Za-z]+)\S* (\d*[spdf]).*', r'\1 \2', label) for label in labels]
    names = list(dict.fromkeys(shells))
    return names, np.array([[shell == name for name in names] for shell in shells], dtype=float)


def _write_fermi_surface(folder: Path, electrons: Electrons, level: float, formula: str) -> None:
    from aiida_scdm.plots.fermi_surface import draw_fermi_surface

    sheets = fermi_sheets(electrons, level)
    write_bxsf(folder / 'fermi_surface.bxsf', electrons.cell, level, sheets, electrons.num_wann)
    collinear = electrons.spin == 'collinear'
    title = f'{formula}, Fermi surface'
    draw_fermi_surface(folder / 'fermi_surface.png', electrons.cell, level, sheets, collinear, title)
