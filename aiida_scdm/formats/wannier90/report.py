"""A `.wout` file with those parts of Wannier90's that other programs look for, in its layout."""

from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.formats.text import write_text
from aiida_scdm.formats.wannier90.win import Win
from aiida_scdm.gauge.spread import Spread
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.records.version import STAMP


def write_wout(path: Path, win: Win, spread: Spread) -> None:
    """Write the cell, the sizes, the windows, and the final centres and spreads."""
    lines = [f' Written by {STAMP}. wannier90.x has not run.', '']
    lines += _vectors('Lattice Vectors (Ang)', 'a', win.cell)
    lines += _vectors('Reciprocal-Space Vectors (Ang^-1)', 'b', reciprocal_cell(win.cell))
    first, second, third = win.mesh
    lines += [
        f'             Grid size ={first:3} x{second:3} x{third:3}      Total points ={len(win.kpoints):5}',
        f' |  Number of Wannier Functions               :{win.num_wann:18}             |',
        f' |  Number of input Bloch states              :{win.num_bands:18}             |',
        '',
    ]
    if win.num_bands > win.num_wann:
        lines.append(_window('Outer', win.outer_window))
        if win.frozen_window:
            lines.append(_window('Inner', win.frozen_window))
    lines += ['', ' Final State']
    for number, (centre, size) in enumerate(zip(spread.centres, spread.spreads, strict=True), start=1):
        lines.append(f'  WF centre and spread{number:5}  {_point(centre)}{size:15.8f}')
    lines += [
        f'  Sum of centres and spreads {_point(spread.centres.sum(axis=0))}{spread.total:15.8f}',
        '',
        f'         Spreads (Ang^2)       Omega I      = {spread.invariant:15.9f}',
        f'    Final Spread (Ang^2)       Omega Total  = {spread.total:15.9f}',
    ]
    write_text(path, '\n'.join(lines) + '\n')


def _vectors(title: str, letter: str, vectors: RealArray) -> list[str]:
    rows = [f'{letter}_{number} {x:11.6f}{y:11.6f}{z:11.6f}' for number, (x, y, z) in enumerate(vectors, start=1)]
    return [f'{"":30}{title}', *(f'{"":20}{row}' for row in rows), '']


def _window(name: str, window: tuple[float, float]) -> str:
    return f' |                   {name}: {window[0]:10.5f}  to {window[1]:10.5f}  (eV)                   |'


def _point(point: RealArray) -> str:
    return '(' + ','.join(f'{coordinate:10.6f}' for coordinate in np.asarray(point)) + ' )'
