"""The symmetry operations of a CIF: those that it lists, or those of the space group that it names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import spglib

from aiida_scdm.arrays import IntArray, RealArray
from aiida_scdm.errors import InputError

Operations = tuple[IntArray, RealArray, IntArray]  # rotations, translations, and −1 where time is reversed

_NUM_SETTINGS = 530
_MAX_OPERATIONS = 1600
_SUFFIXES = {'s': '1', 'z': '2'}  # the ICSD's names for the origin choices


def cif_operations(tags: Mapping[str, list[Any]], cell: RealArray) -> dict[str, Operations]:
    """Return the operations of each setting that the file may mean, by its name."""

    def given(*names: str) -> list[str]:
        return next(
            ([str(value) for value in tags[name]] for name in names if tags.get(name, ['?'])[0] not in ('?', '.')), []
        )

    if listed := given(
        '_space_group_symop_magn_operation_xyz', '_space_group_symop_operation_xyz', '_symmetry_equiv_pos_as_xyz'
    ):
        operations = _parse(listed, given('_space_group_symop_magn_centering_xyz') or ['x,y,z'])
        if not _fits(operations[0], cell):
            raise InputError('Its symmetry operations do not fit its cell. Check both.')
        return {'listed': operations}
    hall = given('_space_group_name_hall', '_symmetry_space_group_name_hall')
    symbol = given('_space_group_name_h-m_alt', '_symmetry_space_group_name_h-m')
    number = given('_space_group_it_number', '_symmetry_int_tables_number')
    choice = given('_space_group_it_coordinate_system_code', '_symmetry_space_group_setting')
    groups: list[Any] = [spglib.get_spacegroup_type(index + 1) for index in range(_NUM_SETTINGS)]
    if by_hall := [
        group for group in groups if [group.hall_symbol.lower().split()] == [x.lower().split() for x in hall]
    ]:
        groups = by_hall[:1]
    elif symbol:
        name = _plain(symbol[0].replace('(origin choice', ':').rstrip(')'))
        groups = [group for group in groups if name in _names(group)]
    else:
        groups = [group for group in groups if group.number == int(number[0] if number else 1)]
        groups = [group for group in groups if group.international == groups[0].international and (number or not hall)]
    groups = [group for group in groups if [group.choice[:1].lower()] == [x.lower() for x in choice]] or groups
    settings = {}
    for group in groups:
        database: Any = spglib.get_symmetry_from_database(group.hall_number)
        if _fits(database['rotations'], cell):
            name = f'{group.international.rpartition("= ")[2]} :{group.choice}'
            settings[name] = (database['rotations'], database['translations'], np.ones(len(database['rotations']), int))
    if not settings:
        raise InputError(
            f'The space group {(symbol or hall or number)[0]!r} is unknown or does not fit the cell. '
            'List the operations in the file.'
        )
    return settings


def _parse(operations: list[str], centrings: list[str]) -> Operations:
    from ase.spacegroup.spacegroup import parse_sitesym

    if len(operations) * len(centrings) > _MAX_OPERATIONS:
        raise InputError(f'It lists more than {_MAX_OPERATIONS} symmetry operations. Give a smaller cell.')
    parts = [operation.split(',') for operation in operations + centrings]
    rotations, translations = parse_sitesym([','.join(part[:3]) for part in parts])
    signs = np.array([int(part[3]) if len(part) > 3 else 1 for part in parts])
    first, second = np.indices((len(operations), len(centrings))).reshape(2, -1)
    second += len(operations)
    return rotations[first], translations[first] + translations[second], signs[first] * signs[second]


def _fits(rotations: IntArray, cell: RealArray) -> bool:
    metric, lengths = cell @ cell.T, np.linalg.norm(cell, axis=1)
    return bool(
        (np.abs(rotations.swapaxes(1, 2) @ metric @ rotations - metric) < 2e-3 * np.outer(lengths, lengths)).all()
    )


def _plain(symbol: str) -> str:
    return re.sub(r'[\s_:()]', '', symbol.lower())


def _names(group: Any) -> set[str]:
    """Return the ways to write one setting: short, full, with the setting after it, and in older notation."""
    symbol = group.international.rpartition('= ')[2]
    names = {symbol, group.international_full}
    if 3 <= group.number <= 15:
        names.add(symbol.replace(' 1', ''))
    if group.number >= 200:
        names.add(symbol.replace('-', ''))
    if ' e' in symbol:  # the double glide was a or b before 2002
        names.update(symbol.replace(' e', glide) for glide in 'ab')
    choice = group.choice[:1].lower()
    endings = ['', choice, *(old for old, new in _SUFFIXES.items() if new == choice)]
    return {_plain(name) + ending for name in names for ending in endings}
