"""Writers of `.win` and `.nnkp`, which tell other programs the crystal, the mesh and its neighbours."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.formats.number_tables import format_table
from aiida_scdm.formats.text import write_text
from aiida_scdm.gauge.real_space import Sites
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.kspace.neighbours import Neighbours
from aiida_scdm.records.version import STAMP

# Wannier90 sorts the neighbours into shells by lengths that differ in the eighth decimal.
_DECIMALS = 14


def write_win(path: Path, sites: Sites, keywords: Mapping[str, Any], blocks: Mapping[str, str]) -> None:
    """Write a `.win` file with the keywords, the crystal in Å, and further blocks of whole lines."""
    lines = ''.join(f'{name} = {_value(value)}\n' for name, value in keywords.items())
    crystal = {'unit_cell_cart': f'ang\n{format_rows(sites.cell)}'}
    if len(sites.symbols):
        crystal['atoms_cart'] = f'ang\n{_labelled(sites.symbols, sites.positions)}'
    write_text(path, f'! {STAMP}\n{lines}{_blocks({**crystal, **blocks})}')


def write_nnkp(
    path: Path, cell: RealArray, kpoints: RealArray, neighbours: Neighbours, num_wann: int, excluded: Sequence[int]
) -> None:
    """Write what `wannier90.x -pp` would, with automatic projections. The `excluded` bands count from 1."""
    num_kpoints, num_neighbours = neighbours.indices.shape
    origins = np.arange(1, num_kpoints + 1)[:, None, None]
    pairs = format_table(origins, neighbours.indices[:, :, None] + 1, neighbours.shifts)
    blocks = {
        'real_lattice': format_rows(cell),
        'recip_lattice': format_rows(reciprocal_cell(cell)),
        'kpoints': f'{num_kpoints}\n{format_rows(kpoints)}',
        'projections': '0\n',
        'auto_projections': f'{num_wann}\n0\n',
        'nnkpts': f'{num_neighbours}\n{pairs}',
        'exclude_bands': ''.join(f'{number}\n' for number in (len(excluded), *excluded)),
    }
    write_text(path, f'File written by {STAMP}\n\ncalc_only_A  :  F\n{_blocks(blocks)}')


def format_rows(values: RealArray) -> str:
    """Return a line for each row of real numbers."""
    return format_table(np.asarray(values, dtype=float), decimals=_DECIMALS)


def format_path(segments: Sequence[Sequence[tuple[str, RealArray]]]) -> str:
    """Return the lines of `kpoint_path`, from the label and the fractional point at both ends of each segment."""
    lines = []
    for ends in segments:
        # A label is one word, and must not begin a comment.
        words = [f'{re.sub(r"[ !#,]", "_", name)} {x:.10f} {y:.10f} {z:.10f}' for name, (x, y, z) in ends]
        lines.append('  '.join(words) + '\n')
    return ''.join(lines)


def _labelled(labels: Sequence[str], values: RealArray) -> str:
    lines = format_rows(values).splitlines(keepends=True)
    return ''.join(f'{label:4}{line}' for label, line in zip(labels, lines, strict=True))


def _blocks(blocks: Mapping[str, str]) -> str:
    return ''.join(f'\nbegin {name}\n{body}end {name}\n' for name, body in blocks.items())


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ' '.join(map(str, value))
    return str(value)
