"""The path of a `kpoint_path` block, and Wannier90's four files of bands along it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.number_tables import format_table
from aiida_scdm.formats.text import write_text
from aiida_scdm.formats.wannier90.win import Win
from aiida_scdm.kspace.mesh import reciprocal_cell

MAX_PATH_POINTS = 1_000_000


@dataclass(frozen=True)
class BandPath:
    kpoints: RealArray
    distances: RealArray  # along the path, 1/Å
    labels: list[tuple[int, str]]

    @classmethod
    def of(cls, win: Win) -> 'BandPath':
        """The first segment has `bands_num_points` intervals, and the others have the same spacing."""
        reciprocal = reciprocal_cell(win.cell)
        lengths = np.array([np.linalg.norm((end - start) @ reciprocal) for _, start, _, end in win.kpoint_path])
        if lengths.min() == 0 or win.bands_num_points * lengths.sum() > MAX_PATH_POINTS * lengths[0]:
            raise InputError(
                f'In {win.path}, `kpoint_path` has a segment of no length, or more than {MAX_PATH_POINTS} points. '
                'Correct it, or lower `bands_num_points`.'
            )
        kpoints: list[RealArray] = []
        labels: list[tuple[int, str]] = []
        distances = [0.0]
        for (first, start, last, end), length in zip(win.kpoint_path, lengths, strict=True):
            if not kpoints or labels[-1][1] != first or not np.allclose(kpoints[-1], start):
                distances += distances[-1:] if kpoints else []
                labels.append((len(kpoints), first))
                kpoints.append(start)
            fractions = np.linspace(0, 1, max(int(win.bands_num_points * length / lengths[0] + 0.5), 1) + 1)[1:]
            kpoints += list(start + fractions[:, None] * (end - start))
            distances += list(distances[-1] + fractions * length)
            labels.append((len(kpoints) - 1, last))
        return cls(np.array(kpoints), np.array(distances), labels)


def write_bands(stem: Path, path: BandPath, bands: RealArray) -> None:
    """Write `_band.dat`, `_band.kpt`, `_band.labelinfo.dat` and `_band.gnu`."""
    curves = (format_table(np.column_stack([path.distances, band])) for band in bands.T)
    write_text(f'{stem}_band.dat', '\n'.join(curves) + '\n')
    write_text(f'{stem}_band.kpt', f'{len(bands)}\n{format_table(path.kpoints, np.ones(1))}')
    lines, ticks = [], dict[str, str]()
    for index, label in path.labels:
        lines.append(f'{label:10} {index + 1:7}{format_table(path.distances[[index]], path.kpoints[index])}')
        place = f'{path.distances[index]:.5f}'
        ticks[place] = f'{ticks[place]}|{label}' if place in ticks else label
    write_text(f'{stem}_band.labelinfo.dat', ''.join(lines))
    marks = ', '.join(f'{_quoted(label)} {place}' for place, label in ticks.items())
    write_text(
        f'{stem}_band.gnu',
        f'unset key\nset grid xtics\nset xrange [0:{path.distances[-1]:.5f}]\nset xtics ({marks})\n'
        f"set ylabel 'Energy (eV)'\nplot {_quoted(f'./{stem.name}_band.dat')} with lines\n",
    )


def _quoted(text: str) -> str:
    """In single quotes, gnuplot runs no commands."""
    return "'" + re.sub(r'\s', ' ', text).replace("'", "''") + "'"
