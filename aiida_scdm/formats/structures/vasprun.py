"""VASP's vasprun.xml. Only the needed elements are parsed, so a large file is quick, and one cut short is read."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size
from aiida_scdm.crystal.elements import element_of
from aiida_scdm.crystal.moments import as_vectors
from aiida_scdm.formats.structures.frames import NOT_CONVERGED, NOT_FINISHED, noting_frames, noting_unread

_CLIPPED_SYMBOLS = {'X': 'Xe', 'r': 'Zr'}  # as some versions write them
_RELAXATIONS = ('1', '2', '3')  # values of IBRION
_DYNAMICS = '0'
_PHYSICS_FLAGS = ('LSORBIT', 'LDAU', 'LHFCALC')


def read_vasprun(text: str) -> Crystal:
    """Return the last structure, with the moments that the run started from."""
    atoms = ElementTree.fromstring(_elements(text, 'atominfo')[0]).findall("array[@name='atoms']/set/rc")
    check_size(len(atoms))
    names = [atom.findtext('c', '').strip() for atom in atoms]
    symbols = [element_of(_CLIPPED_SYMBOLS.get(name, name)) for name in names]
    structures = [part for part in _elements(text, 'structure') if 'primitive_cell' not in part.partition('>')[0]]
    structure = ElementTree.fromstring(structures[-1])
    cell = _vectors(structure, 'basis')
    positions = _vectors(structure, 'positions').reshape(len(symbols), 3) @ cell

    incar = ''.join(_elements(text, 'incar'))
    settings = ''.join(_elements(text, 'parameters')) + incar
    crystal = _with_moments(Crystal(cell, positions, symbols, symbols), incar, settings)
    crystal = noting_unread(crystal, [flag for flag in _PHYSICS_FLAGS if _setting(settings, flag) == 'T'])
    num_steps = text.count('<calculation>')
    if '</modeling>' not in text:
        return crystal.noting(NOT_FINISHED)
    if _setting(settings, 'IBRION') in _RELAXATIONS and 0 < int(_setting(settings, 'NSW') or 0) <= num_steps:
        return crystal.noting(NOT_CONVERGED)
    if _setting(settings, 'IBRION') == _DYNAMICS:
        return noting_frames(crystal, num_steps)
    return crystal


def _elements(text: str, name: str) -> list[str]:
    """Return the text of each complete element with this name."""
    found = []
    for opening in re.finditer(rf'<{name}[\s>]', text):
        end = text.find(f'</{name}>', opening.start())
        if end < 0:
            break
        found.append(f'{text[opening.start() : end]}</{name}>')
    return found


def _vectors(structure: ElementTree.Element, name: str) -> RealArray:
    rows = structure.findall(f".//varray[@name='{name}']/v")
    return np.array([(row.text or '').split() for row in rows], dtype=float)


def _setting(text: str, name: str) -> str:
    return ''.join(re.findall(rf'name="{name}"[^>]*>([^<]*)', text)[:1]).strip()


def _with_moments(crystal: Crystal, incar: str, settings: str) -> Crystal:
    noncollinear = 'T' in (_setting(settings, 'LNONCOLLINEAR'), _setting(settings, 'LSORBIT'))
    if not noncollinear and _setting(settings, 'ISPIN') != '2':
        return crystal
    # Without MAGMOM in the INCAR, VASP fills in 1 for every atom, which says nothing about the crystal.
    moments = np.array(_setting(incar, 'MAGMOM').split(), dtype=float)
    shape = (len(crystal.symbols), 3) if noncollinear else (len(crystal.symbols),)
    if moments.size != np.prod(shape):
        return crystal.noting('The run in this file had spin, but gives no MAGMOM. Pass --moments for a magnet.')
    vectors = as_vectors(moments.reshape(shape))
    if noncollinear:
        vectors = vectors @ _spin_axes(_setting(settings, 'SAXIS') or '0 0 1')
    return replace(crystal, moments=vectors)


def _spin_axes(saxis: str) -> RealArray:
    """Return the Cartesian axes of VASP's moments as rows. The third is SAXIS."""
    x, y, z = map(float, saxis.split())
    azimuth = np.arctan2(y, x)
    third = np.array([x, y, z]) / np.linalg.norm([x, y, z])
    second = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.array([np.cross(second, third), second, third])
