"""CIF files. ASE parses them; the sites are expanded here, since ASE hides shared sites and other settings."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size, element_of
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.space_group import Operations, cif_operations

_SAME_SITE = 0.05  # Å; images this close are one special position with rounded coordinates
_FULL_SITE = 0.99
_CELL = [f'_cell_{name}' for name in 'length_a length_b length_c angle_alpha angle_beta angle_gamma'.split()]  # noqa: SIM905
_UNKNOWN = ('?', '.')


def read_cif(text: str) -> Crystal:
    from ase.geometry import cellpar_to_cell

    tags = _structure_block(text)
    if missing := [name for name in _CELL if tags.get(name, ['?'])[0] in _UNKNOWN]:
        raise InputError(f'It gives no {missing[0]}. Add the whole cell.')
    cell = cellpar_to_cell([float(tags[name][0]) for name in _CELL])
    if '_atom_site_fract_x' in tags:
        sites = np.array([tags[f'_atom_site_fract_{axis}'] for axis in 'xyz'], dtype=float).T
    else:
        sites = np.array([tags[f'_atom_site_cartn_{axis}'] for axis in 'xyz'], dtype=float).T @ np.linalg.inv(cell)
    check_size(len(sites))
    labels = [str(label) for label in tags.get('_atom_site_label') or tags['_atom_site_type_symbol']]
    symbols = [element_of(str(name)) for name in tags.get('_atom_site_type_symbol', labels)]
    _refuse_disorder(labels, symbols, sites, tags.get('_atom_site_occupancy', [1] * len(sites)), cell)

    moments = _site_moments(tags, labels, cell)
    settings = {
        name: _expand(cell, sites, symbols, labels, moments, operations)
        for name, operations in cif_operations(tags, cell).items()
    }
    # In the wrong setting, the special positions become more general ones.
    best, *others = sorted(settings, key=lambda name: len(settings[name].symbols))
    if others and len(settings[others[0]].symbols) == len(settings[best].symbols):
        raise InputError(f'Its space group may be {best} or {others[0]}. Name the setting, or list the operations.')
    crystal = settings[best]
    if others:
        crystal = crystal.noting(f'The file names no setting. {best} is used, which gives {crystal.formula}.')
    return crystal if moments.any() else replace(crystal, moments=None)


def _structure_block(text: str) -> dict[str, list[Any]]:
    """Return the tags of the one block with atoms, each as a list and with `_` for the dot of newer names."""
    from ase.io.cif import parse_cif

    lines = [re.sub(r"""^([^'";#]*)\s#.*""", r'\1', line).strip() for line in text.split('\n')]
    start = next((index for index, line in enumerate(lines) if line.lower().startswith('data_')), 0)
    blocks = [
        {name.replace('.', '_'): value if isinstance(value, list) else [value] for name, value in block.items()}
        for block in parse_cif(io.StringIO('\n'.join(['data_', *lines[start:]])))
    ]
    blocks = [tags for tags in blocks if '_atom_site_fract_x' in tags or '_atom_site_cartn_x' in tags]
    if len(blocks) != 1:
        raise InputError(f'It holds {len(blocks)} blocks with atomic positions. Give a file with one.')
    return blocks[0]


def _refuse_disorder(
    labels: list[str], symbols: list[str], sites: RealArray, occupancies: list[Any], cell: RealArray
) -> None:
    for index, (site, occupancy) in enumerate(zip(sites, occupancies, strict=True)):
        sharing = np.flatnonzero(_distances(sites - site, cell) < _SAME_SITE)
        where = f'The site {labels[index]} at ({", ".join(f"{value:g}" for value in site)})'
        remedy = 'pw.x needs one whole atom on each site. Give an ordered cell.'
        if len({symbols[other] for other in sharing}) > 1:
            raise InputError(f'{where} is shared by {" and ".join(labels[other] for other in sharing)}. {remedy}')
        if occupancy not in _UNKNOWN and float(occupancy) < _FULL_SITE:
            raise InputError(f'{where} is partly filled (occupancy {occupancy}). {remedy}')


def _site_moments(tags: Mapping[str, list[Any]], labels: list[str], cell: RealArray) -> RealArray:
    """Return a magnetic CIF's moments in units of the lattice vectors. The file has them along unit vectors."""
    columns = [tags.get(f'_atom_site_moment_{name}', []) for name in ('label', *(f'crystalaxis_{x}' for x in 'xyz'))]
    given = {str(label): moment for label, *moment in zip(*columns, strict=True)}
    return np.array([given.get(label, [0, 0, 0]) for label in labels], dtype=float) / np.linalg.norm(cell, axis=1)


def _expand(
    cell: RealArray, sites: RealArray, symbols: list[str], labels: list[str], moments: RealArray, operations: Operations
) -> Crystal:
    rotations, translations, time_reversals = operations
    axial = rotations * (np.linalg.det(rotations) * time_reversals)[:, None, None]
    owners: list[int] = []
    positions, turned = np.empty((0, 3)), []
    for index, site in enumerate(sites):
        images = rotations @ site + translations
        for image, moment in zip(images, axial @ moments[index], strict=True):
            # Some files list equivalent atoms as well as the operations.
            taken = np.flatnonzero(_distances(positions - image, cell) < _SAME_SITE)
            if not any(symbols[owners[atom]] == symbols[index] for atom in taken):
                offsets = (images - image + 0.5) % 1 - 0.5
                exact = image + offsets[_distances(offsets, cell) < _SAME_SITE].mean(axis=0)
                positions = np.vstack([positions, exact.round(12) % 1])
                owners.append(index)
                turned.append(moment)
    elements = [symbols[owner] for owner in owners]
    return Crystal(cell, positions @ cell, elements, elements, [labels[i] for i in owners], np.array(turned) @ cell)


def _distances(differences: RealArray, cell: RealArray) -> RealArray:
    return np.linalg.norm((differences - np.rint(differences)) @ cell, axis=1)
