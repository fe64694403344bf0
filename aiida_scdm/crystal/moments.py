"""Starting magnetic moments, and the kinds of atoms that they make."""

import re
import string
from dataclasses import replace

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import MAX_ATOMS, Crystal
from aiida_scdm.errors import InputError

_MAX_KIND_NAME = 3  # characters, in pw.x before version 7.1
_DECIMALS = 2  # of μB; equivalent atoms of a relaxed structure differ by less


def with_moments(crystal: Crystal, text: str) -> Crystal:
    """Set moments by name (`Fe1=3 Fe2=-3`) or atom by atom (`3 -3 2*0`). A moment is a number or `x,y,z`."""
    words = re.sub(r'\s*([=,])\s*', r'\1', text.strip())
    words = re.sub(r',(?=[A-Za-z])', ' ', words)
    if '=' not in words:
        listed = []
        for word in words.split():
            count, _, value = word.rpartition('*')
            listed += [_moment(value)] * min(int(count) if count.isdigit() else 1, MAX_ATOMS + 1)
        if len(listed) != len(crystal.symbols):
            raise InputError(
                f'--moments lists {len(listed)} values for {len(crystal.symbols)} atoms. Give one an atom, with spaces '
                f'between them, or name the atoms as in {crystal.kinds[0]}=2.'
            )
        return replace(crystal, moments=np.array(listed), moments_per_electron=False)
    named = {name.lower(): _moment(value) for name, _, value in (word.partition('=') for word in words.split())}
    # The most specific name of an atom comes first.
    names = list(zip(crystal.site_labels or crystal.kinds, crystal.kinds, crystal.symbols, strict=True))
    known = sorted({name for atom in names for name in atom})
    if unknown := named.keys() - {name.lower() for name in known}:
        raise InputError(
            f'--moments names {min(unknown).capitalize()}, which is not in the cell. Use {", ".join(known)}.'
        )
    moments = [next((named[name.lower()] for name in atom if name.lower() in named), np.zeros(3)) for atom in names]
    return replace(crystal, moments=np.array(moments), moments_per_electron=False)


def _moment(text: str) -> RealArray:
    try:
        values = np.array(text.split(','), dtype=float)
    except ValueError:
        values = np.array([])
    if len(values) not in (1, 3) or not np.isfinite(values).all():
        raise InputError(f'{text!r} is not a moment. Give a number in μB, or three as x,y,z.')
    return values if len(values) == 3 else np.array([0, 0, values[0]])


def along_common_axis(moments: RealArray) -> RealArray | None:
    """Return the signed sizes of moments that are all parallel or antiparallel, else None."""
    largest = moments[np.linalg.norm(moments, axis=1).argmax()]
    if not largest.any():
        return np.zeros(len(moments))
    axis = largest / np.linalg.norm(largest) * np.sign(largest[np.abs(largest).argmax()])
    sizes = moments @ axis
    return sizes if np.allclose(np.outer(sizes, axis), moments, atol=10**-_DECIMALS) else None


def split_kinds(crystal: Crystal) -> Crystal:
    """Give atoms with different moments different kinds, and every kind a name that pw.x takes."""
    moments = np.zeros((len(crystal.kinds), 3)) if crystal.moments is None else crystal.moments.round(_DECIMALS) + 0.0
    keys = list(zip(crystal.kinds, crystal.symbols, map(tuple, moments), strict=True))
    distinct = list(dict.fromkeys(keys))
    old_names = [kind for kind, _, _ in distinct]
    names = {
        key: key[0]
        for key in distinct
        if old_names.count(key[0]) == 1 and len(key[0]) <= _MAX_KIND_NAME and re.fullmatch(rf'{key[1]}[\dA-Z]*', key[0])
    }
    renamed = [key for key in distinct if key not in names]
    for key in renamed:
        free = (key[1] + tag for tag in string.digits[1:] + '0' + string.ascii_uppercase)
        if not (name := next((name for name in free if name not in names.values()), None)):
            raise InputError(f'There are too many kinds of {key[1]} for pw.x. Give fewer distinct moments or tags.')
        names[key] = name
    if not renamed:
        return crystal
    kinds = [names[key] for key in keys]
    members = (
        f'{names[key]} (atom {", ".join(str(i + 1) for i in range(len(keys)) if keys[i] == key)})' for key in renamed
    )
    return crystal.noting(f'Named the kinds {", ".join(members)}.', kinds=kinds)
