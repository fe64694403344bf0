"""The symmetry operations of a CIF: those that it lists, or those of the space group that it names."""

import re
from typing import Any

import numpy as np
import spglib

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.cif_syntax import Block
from aiida_scdm.formats.structures.operations import Operations

_NUM_SETTINGS = 530  # of the 230 space groups, in spglib's table
_MONOCLINIC = range(3, 16)
_FIRST_CUBIC_WITH_BAR = 200
_ICSD_ORIGINS = {'1': 's', '2': 'z'}
_MAGNETIC = '_space_group_symop_magn_operation_xyz'
_OLD_MAGNETIC = '_magnetic_space_group_symop_operation_xyz'
_PLAIN = ('_space_group_symop_operation_xyz', '_symmetry_equiv_pos_as_xyz')
_HALL = ('_space_group_name_hall', '_symmetry_space_group_name_hall')
_SYMBOL = ('_space_group_name_h-m_alt', '_symmetry_space_group_name_h-m', '_space_group_name_h-m_full')
_NUMBER = ('_space_group_it_number', '_symmetry_int_tables_number')
_CHOICE = ('_space_group_it_coordinate_system_code', '_symmetry_space_group_setting')


def cif_operations(block: Block, cell: RealArray) -> tuple[dict[str, Operations], list[str]]:
    """Return the operations of each setting that the file may mean, by its name, and notes on what was assumed."""
    listed = _listed_operations(block)
    if listed is not None:
        if not listed.fit(cell):
            raise InputError('Its symmetry operations do not fit its cell. Check both.')
        return {'listed': listed}, _notes_on_list(block, listed)
    name = block.value(*_SYMBOL, *_HALL, *_NUMBER)
    unread = block.tags_like('symop|equiv_pos|space_group_magn|magnetic_space_group')
    if not name and not unread:
        unread = block.tags_like('^_(symmetry_)?space_group')
    if unread:
        raise InputError(f'Its symmetry is given as {unread[0]}, which cannot be read. List the operations as x,y,z.')
    if not name:
        note = 'The file gives no symmetry, so its sites are taken as all the atoms of the cell.'
        return {'P 1': Operations.parse(['x,y,z'])}, [note]

    settings = {_setting_name(group): _from_database(group) for group in _named_groups(block)}
    settings = {setting: operations for setting, operations in settings.items() if operations.fit(cell)}
    if not settings:
        raise InputError(f'The space group {name!r} is unknown or does not fit the cell. List the operations in it.')
    if name.isdecimal() and name != '1':
        return settings, [f'The file gives only the number of its space group. The standard axes of {name} are used.']
    return settings, []


def _listed_operations(block: Block) -> Operations | None:
    if block.column(_MAGNETIC):
        centrings = block.column('_space_group_symop_magn_centering_xyz') or ['x,y,z']
        return Operations.parse(block.column(_MAGNETIC)).followed_by(Operations.parse(centrings))
    if block.column(_OLD_MAGNETIC):
        signs = block.column('_magnetic_space_group_symop_operation_timereversal')
        return Operations.parse([','.join(parts) for parts in zip(block.column(_OLD_MAGNETIC), signs, strict=True)])
    if block.column(*_PLAIN):
        return Operations.parse(block.column(*_PLAIN))
    return None


def has_magnetic_operations(block: Block) -> bool:
    """Return whether the file says how its operations act on moments."""
    return bool(block.column(_MAGNETIC, _OLD_MAGNETIC))


def _notes_on_list(block: Block, listed: Operations) -> list[str]:
    name = block.value(*_SYMBOL, *_HALL, *_NUMBER)
    if has_magnetic_operations(block) or not name:
        return []
    named = [_from_database(group) for group in _named_groups(block)[:1]]
    if named and len(np.unique(listed.rotations, axis=0)) < len(np.unique(named[0].rotations, axis=0)):
        return [f'The file lists fewer operations than its space group {name} has. Only the listed ones are used.']
    return []


def _named_groups(block: Block) -> list[Any]:
    """Return spglib's settings that agree with the Hall symbol, else with the usual symbol, else with the number."""
    groups: list[Any] = [spglib.get_spacegroup_type(index + 1) for index in range(_NUM_SETTINGS)]
    hall = block.value(*_HALL).lower().split()
    by_hall = [group for group in groups if group.hall_symbol.lower().split() == hall]
    if by_hall:
        return by_hall[:1]
    symbol = block.value(*_SYMBOL)
    if symbol:
        name = _plain(symbol.replace('(origin choice', ':'))
        groups = [group for group in groups if name in _names(group)]
    else:
        groups = [group for group in groups if str(group.number) == block.value(*_NUMBER)]
        groups = [group for group in groups if group.international == groups[0].international]
    choice = block.value(*_CHOICE).lower()
    return [group for group in groups if choice and group.choice[:1].lower() == choice] or groups


def _from_database(group: Any) -> Operations:
    found: Any = spglib.get_symmetry_from_database(group.hall_number)
    return Operations(found['rotations'], found['translations'], np.ones(len(found['rotations'])))


def _setting_name(group: Any) -> str:
    return f'{group.international.rpartition("= ")[2]} :{group.choice}'


def _plain(symbol: str) -> str:
    return re.sub(r'[\s_:()]', '', symbol.lower())


def _names(group: Any) -> set[str]:
    """Return the ways to write one setting: short, full, with the setting after it, and in older notation."""
    symbol = group.international.rpartition('= ')[2]
    names = {symbol, group.international_full}
    if group.number in _MONOCLINIC:
        names.add(symbol.replace(' 1', ''))
    if group.number >= _FIRST_CUBIC_WITH_BAR:
        names.add(symbol.replace('-', ''))
    if ' e' in symbol:  # the double glide was a or b before 2002
        names.update(symbol.replace(' e', glide) for glide in 'ab')
    choice = group.choice[:1].lower()
    endings = ['', choice, _ICSD_ORIGINS.get(choice, '')]
    return {_plain(name) + ending for name in names for ending in endings}
