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
        for line in win.projections:
            orbitals += _orbitals_of_line(line, win)
    except (ValueError, LookupError):
        return []
    return orbitals


def _orbitals_of_line(line: str, win: Win) -> list[tuple[str, RealArray]]:
    line = re.sub(r'\s|\[.*\]', '', line.lower())  # the brackets hold the spin axis
    spins = 'ud'
    chosen_spins = re.search(r'\(([ud,]+)\)', line)
    if chosen_spins:
        spins = chosen_spins[1]
        line = line.replace(chosen_spins[0], '')
    site, states, *_ = line.split(':')
    names = _names(states)
    if win.spinors:
        names = [f'{name} {spin}' for name in names for spin in 'ud' if spin in spins]
    return [(f'{place} {name}', position) for place, position in _sites(site, win) for name in names]


def _sites(site: str, win: Win) -> list[tuple[str, RealArray]]:
    if site[:2] in ('f=', 'c='):
        position = np.array(site[2:].replace('d', 'e').split(','), dtype=float).reshape(3)
        if site[0] == 'f':
            return [(site, position @ win.cell)]
        return [(site, position * win.projections_unit)]
    atoms = [index for index, symbol in enumerate(win.symbols) if symbol.lower() == site]
    return [(f'{win.symbols[index]}{index + 1}', win.positions[index]) for index in atoms]


def _names(states: str) -> list[str]:
    """Wannier90 sorts the orbitals of one line, whatever their order in it."""
    shells = dict(_SHELLS.values())
    names: set[str] = set()
    for state in states.split(';'):
        numbered = re.fullmatch(r'l=(-?\d)(?:,mr=([\d,]+))?', state)
        if not numbered:
            names.update(name for word in state.split(',') for name in shells.get(word, [word]))
            continue
        _, shell = _SHELLS[int(numbered[1])]
        if numbered[2]:
            shell = [shell[int(mr) - 1] for mr in numbered[2].split(',')]
        names.update(shell)
    return sorted(names, key=_ORBITALS.index)
