"""pymatgen's JSON, alone or inside a record such as the Materials Project's.

It is read as plain data. pymatgen's own decoder imports whatever module a file names.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size, with_vacuum
from aiida_scdm.crystal.elements import element_of
from aiida_scdm.crystal.moments import with_computed_moments
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.frames import noting_frames
from aiida_scdm.formats.structures.operations import FULL_SITE, ORDER_REMEDY

_RESULT_KEYS = ('structure', 'final_structure', 'output')  # where a record keeps its result, beside its inputs


def read_pymatgen_json(text: str) -> Crystal:
    """Return a record's final structure, or else the last one in the file."""
    structures = list(_structures(json.loads(text)))
    if not structures:
        raise InputError("It holds no structure in pymatgen's form. Write one with Structure.to('name.json').")
    return noting_frames(_crystal(structures[-1]), len(structures))


def _structures(data: Any) -> Iterator[dict[str, Any]]:
    if isinstance(data, list):
        for item in data:
            yield from _structures(item)
    elif isinstance(data, dict) and isinstance(data.get('sites'), list):
        yield data
    elif isinstance(data, dict):
        results = (list(_structures(data.get(key))) for key in _RESULT_KEYS)
        yield from next(filter(None, results), None) or _structures(_other_values(data))


def _other_values(record: dict[str, Any]) -> list[Any]:
    return [value for key, value in record.items() if key not in _RESULT_KEYS]


def _crystal(structure: dict[str, Any]) -> Crystal:
    sites = structure['sites']
    check_size(len(sites))
    for number, site in enumerate(sites, 1):
        if len(site['species']) != 1 or site['species'][0].get('occu', 1) < FULL_SITE:
            raise InputError(f'Site {number} is shared or partly filled. {ORDER_REMEDY}')
    symbols = [element_of(site['species'][0]['element']) for site in sites]
    if 'lattice' in structure:
        cell = np.array(structure['lattice']['matrix'], dtype=float).reshape(3, 3)
        positions = np.array([site['abc'] for site in sites], dtype=float) @ cell
        periodic = structure['lattice'].get('pbc', [True] * 3)
    else:  # a molecule
        cell = np.zeros((3, 3))
        positions = np.array([site['xyz'] for site in sites], dtype=float)
        periodic = [False] * 3
    kinds = [_properties(site).get('kind_name') or symbol for site, symbol in zip(sites, symbols, strict=True)]
    labels = [str(site.get('label') or kind) for site, kind in zip(sites, kinds, strict=True)]
    crystal = Crystal(cell, positions, symbols, [str(kind) for kind in kinds], labels)
    if structure.get('charge') and not any(site['species'][0].get('oxidation_state') for site in sites):
        crystal = crystal.noting(f'The charge of {structure["charge"]:g} is not read. See tot_charge in --overrides.')
    return with_vacuum(with_computed_moments(crystal, [_moment(site) for site in sites]), periodic)


def _properties(record: dict[str, Any]) -> dict[str, Any]:
    return record.get('properties') or {}


def _moment(site: dict[str, Any]) -> RealArray:
    species = site['species'][0]
    moment = _properties(site).get('magmom') or species.get('spin') or _properties(species).get('spin') or 0
    if isinstance(moment, dict):  # a Magmom, or an array of NumPy
        if list(moment.get('saxis', [0, 0, 1])) != [0, 0, 1]:
            raise InputError('Its moments refer to a spin axis other than z. Give them as Cartesian vectors.')
        moment = moment.get('moment', moment.get('data'))
    values = np.atleast_1d(np.array(moment, dtype=float))
    return np.pad(values, (3 - len(values), 0))  # one number is along z
