"""The names and sites of the trial orbitals in a `projections` block, in the order of the `.amn` file."""

import re

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.formats.wannier90.win import Win

# By Wannier90's l, each in the order of its mr (user guide, Tables 3.1 and 3.2).
_HYBRIDS = {-5: ('sp3d2', 6), -4: ('sp3d', 5), -3: ('sp3', 4), -2: ('sp2', 3), -1: ('sp', 2)}
_SHELLS = {
    **{degree: (name, [f'{name}-{n + 1}' for n in range(size)]) for degree, (name, size) in _HYBRIDS.items()},
    0: ('s', ['s']),
    1: ('p', ['pz', 'px', 'py']),
    2: ('d', ['dz2', 'dxz', 'dyz', 'dx2-y2', 'dxy']),
    3: ('f', ['fz3', 'fxz2', 'fyz2', 'fz(x2-y2)', 'fxyz', 'fx(x2-3y2)', 'fy(3x2-y2)']),
}
_ORBITALS = [orbital for _, orbitals in _SHELLS.values() for orbital in orbitals]


def trial_orbitals(win: Win) -> list[tuple[str, RealArray]]:
    """Return each orbital's name and Cartesian site; none if a line of the block does not say (as `random`)."""
    orbitals = []
    try:
        for raw in win.projections:
            line = re.sub(r'\s|\[.*\]', '', raw.lower())
            spins = re.search(r'\(([ud,]+)\)', line)
            site, states, *_ = (line.replace(spins[0], '') if spins else line).split(':')
            suffixes = [f' {spin}' for spin in 'ud' if not spins or spin in spins[1]] if win.spinors else ['']
            for place, position in _sites(site, win):
                orbitals += [(f'{place} {name}{suffix}', position) for name in _names(states) for suffix in suffixes]
    except (ValueError, LookupError):
        return []
    return orbitals


def _sites(site: str, win: Win) -> list[tuple[str, RealArray]]:
    if site[:2] in ('f=', 'c='):
        position = np.array(site[2:].replace('d', 'e').split(','), dtype=float).reshape(3)
        return [(site, position @ win.cell if site[0] == 'f' else position * win.projections_unit)]
    atoms = [index for index, symbol in enumerate(win.symbols) if symbol.lower() == site]
    return [(f'{win.symbols[index]}{index + 1}', win.positions[index]) for index in atoms]


def _names(states: str) -> list[str]:
    """Wannier90 sorts the orbitals of one line, whatever their order in it."""
    shells = dict(_SHELLS.values())
    names = set()
    for state in states.split(';'):
        if numbered := re.fullmatch(r'l=(-?\d)(?:,mr=([\d,]+))?', state):
            shell = _SHELLS[int(numbered[1])][1]
            names.update([shell[int(mr) - 1] for mr in numbered[2].split(',')] if numbered[2] else shell)
        else:
            names.update(name for word in state.split(',') for name in shells.get(word, [word]))
    return sorted(names, key=_ORBITALS.index)
