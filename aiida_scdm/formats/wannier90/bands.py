"""The path of a `kpoint_path` or `explicit_kpath` block, and Wannier90's four files of bands along it."""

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
_SAME_POINT = 1e-5  # in fractional coordinates, which people give to five or six decimals


@dataclass(frozen=True)
class BandPath:
    """Fractional k-points along a path, and the labels of some by their indices."""

    kpoints: RealArray
    distances: RealArray  # along the path, 1/Å
    labels: list[tuple[int, str]]

    @classmethod
    def of(cls, win: Win) -> 'BandPath | None':
        """Return the path of a `.win` file, if it has one."""
        if win.kpoint_path:
            return cls._of_segments(win)
        if len(win.explicit_kpath):
            return cls._of_points(win)
        return None

    @classmethod
    def _of_segments(cls, win: Win) -> 'BandPath':
        """The first segment has `bands_num_points` intervals, and the others have the same spacing."""
        reciprocal = reciprocal_cell(win.cell)
        lengths = np.array([np.linalg.norm((end - start) @ reciprocal) for (_, start), (_, end) in win.kpoint_path])
        first_length = next((length for length in lengths if length > 0), 1.0)
        if win.bands_num_points * lengths.sum() > MAX_PATH_POINTS * first_length:
            raise InputError(
                f'In {win.path}, `kpoint_path` has more than {MAX_PATH_POINTS} points. '
                'Shorten it, or lower `bands_num_points`.'
            )
        kpoints: list[RealArray] = []
        labels: list[tuple[int, str]] = []
        distances: list[float] = []
        travelled = 0.0
        for ((start_label, start), (end_label, end)), length in zip(win.kpoint_path, lengths, strict=True):
            goes_on = kpoints and labels[-1][1] == start_label and np.allclose(kpoints[-1], start)
            if not goes_on:
                labels.append((len(kpoints), start_label))
                kpoints.append(start)
                distances.append(travelled)
            if length == 0 and end_label == start_label:
                continue
            num_intervals = max(int(win.bands_num_points * length / first_length + 0.5), 1)
            fractions = np.linspace(0, 1, num_intervals + 1)[1:]
            kpoints += list(start + fractions[:, None] * (end - start))
            distances += list(travelled + fractions * length)
            labels.append((len(kpoints) - 1, end_label))
            travelled += length
        return cls(np.array(kpoints), np.array(distances), labels)

    @classmethod
    def _of_points(cls, win: Win) -> 'BandPath':
        """Two labelled points in a row are a jump, which has no length."""
        kpoints = win.explicit_kpath
        labels: dict[int, str] = {}
        for label, point in win.explicit_kpath_labels:
            for index in np.flatnonzero(np.abs(kpoints - point).max(axis=1) < _SAME_POINT):
                labels.setdefault(int(index), label)
        labelled = np.isin(np.arange(len(kpoints)), list(labels))
        lengths = np.linalg.norm(np.diff(kpoints, axis=0) @ reciprocal_cell(win.cell), axis=1)
        lengths[labelled[:-1] & labelled[1:]] = 0
        return cls(kpoints, np.append(0, np.cumsum(lengths)), sorted(labels.items()))


def write_band_curves(file: Path | str, path: BandPath, bands: RealArray) -> None:
    """Write bands (num_points, num_wann) as `_band.dat` has them: distance and energy, band after band."""
    curves = (format_table(np.column_stack([path.distances, band])) for band in bands.T)
    write_text(file, '\n'.join(curves) + '\n')


def write_bands(stem: Path, path: BandPath, bands: RealArray) -> None:
    """Write `_band.dat`, `_band.kpt`, `_band.labelinfo.dat` and `_band.gnu`. `bands` is (num_points, num_wann)."""
    write_band_curves(f'{stem}_band.dat', path, bands)
    write_text(f'{stem}_band.kpt', f'{len(bands)}\n{format_table(path.kpoints, np.ones(1))}')
    lines = []
    ticks: dict[str, list[str]] = {}
    for index, label in path.labels:
        lines.append(f'{label:10} {index + 1:7}{format_table(path.distances[[index]], path.kpoints[index])}')
        place = f'{path.distances[index]:.5f}'
        ticks.setdefault(place, []).append(label)
    write_text(f'{stem}_band.labelinfo.dat', ''.join(lines))
    marks = ', '.join(f'{_quoted("|".join(labels))} {place}' for place, labels in ticks.items())
    write_text(
        f'{stem}_band.gnu',
        f'unset key\nset grid xtics\nset xrange [0:{path.distances[-1]:.5f}]\nset xtics ({marks})\n'
        f"set ylabel 'Energy (eV)'\nplot {_quoted(f'./{stem.name}_band.dat')} with lines\n",
    )


def _quoted(text: str) -> str:
    """In single quotes, gnuplot runs no commands."""
    return "'" + re.sub(r'\s', ' ', text).replace("'", "''") + "'"
