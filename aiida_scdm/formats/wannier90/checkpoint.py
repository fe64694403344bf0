"""Wannier90's binary `.chk` file: Fortran records, with the first index of each array running fastest."""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from aiida_scdm.arrays import BoolArray, ComplexArray, IntArray, RealArray, dagger
from aiida_scdm.formats.text import atomic_path
from aiida_scdm.formats.wannier90.win import Win
from aiida_scdm.gauge.spread import Spread
from aiida_scdm.kspace.mesh import reciprocal_cell
from aiida_scdm.kspace.neighbours import Neighbours
from aiida_scdm.records.version import STAMP

_LONGEST_RECORD = 2**31 - 9  # gfortran and ifort split longer ones, and mark the parts by negative lengths
_MARK_SIZE = 4  # bytes of the length before and after a record


@dataclass(frozen=True)
class SplitGauge:
    """A gauge as Wannier90 keeps it: U = subspace @ rotation, where the subspace makes H(k) diagonal."""

    window: BoolArray  # (num_kpoints, num_bands), without gaps
    subspace: ComplexArray | None  # its first row is the window's first band; None for an isolated set of bands
    rotation: ComplexArray

    @classmethod
    def of(cls, gauge: ComplexArray, hamiltonians: ComplexArray | None, outer: BoolArray) -> 'SplitGauge':
        """Split a gauge (num_kpoints, num_bands, num_wann), given H(k) in it and the mask of the outer window."""
        window = np.logical_or.accumulate(outer, axis=1) & np.logical_or.accumulate(outer[:, ::-1], axis=1)[:, ::-1]
        if gauge.shape[1] == gauge.shape[2] or hamiltonians is None:
            return cls(window, None, gauge)
        eigenvectors = np.linalg.eigh(hamiltonians)[1]
        inside_first = np.argsort(~window, axis=1, kind='stable')[:, :, None]
        return cls(window, np.take_along_axis(gauge @ eigenvectors, inside_first, axis=1), dagger(eigenvectors))


def write_chk(
    path: Path, win: Win, gauge: SplitGauge, overlaps: ComplexArray, neighbours: Neighbours, spread: Spread
) -> None:
    """Write a checkpoint. `overlaps` are in the Wannier gauge, and all is in the order of the `.win` file."""
    overlaps = overlaps[np.arange(len(overlaps))[:, None], _neighbour_order(win, neighbours)]
    records = [
        _text(STAMP, 33),
        _integers(win.num_bands),
        _integers(len(win.exclude_bands)),
        _integers(win.exclude_bands) + 1,
        win.cell.T,
        reciprocal_cell(win.cell).T,
        _integers(len(win.kpoints)),
        _integers(win.mesh),
        win.kpoints,
        _integers(overlaps.shape[1]),
        _integers(win.num_wann),
        _text('postwann', 20),
        _integers(gauge.subspace is not None),
    ]
    if gauge.subspace is not None:
        records += [np.array(spread.invariant), _integers(gauge.window), _integers(gauge.window.sum(axis=1))]
        records.append(gauge.subspace.mT)
    records += [gauge.rotation.mT, overlaps.mT, spread.centres, spread.spreads]
    with atomic_path(path) as partial, partial.open('wb') as file:
        for record in records:
            _write_record(file, memoryview(record.tobytes()))


def read_chk_overlaps(content: bytes, num_kpoints: int, num_wann: int) -> ComplexArray:
    """Return N(k,b) in the order of the `.nnkp` file, with the shape (k-point, neighbour, function, function)."""
    records: list[bytes] = []
    start = 0
    continues = False
    while start < len(content):
        length = int(np.frombuffer(content, np.int32, 1, start)[0])
        part = content[start + _MARK_SIZE : start + _MARK_SIZE + abs(length)]
        if continues:
            part = records.pop() + part
        records.append(part)
        continues = length < 0
        start += abs(length) + 2 * _MARK_SIZE
    *_, overlaps, _centres, _spreads = records
    return np.frombuffer(overlaps, complex).reshape(num_kpoints, -1, num_wann, num_wann).mT


def _write_record(file: BinaryIO, data: memoryview) -> None:
    for start in range(0, max(len(data), 1), _LONGEST_RECORD):
        part = data[start : start + _LONGEST_RECORD]
        is_last = start + len(part) == len(data)
        file.write(_mark(len(part), at_edge=is_last))
        file.write(part)
        file.write(_mark(len(part), at_edge=start == 0))


def _mark(length: int, at_edge: bool) -> bytes:
    return _integers(length if at_edge else -length).tobytes()


def _neighbour_order(win: Win, neighbours: Neighbours) -> IntArray:
    """The file does not list the neighbours, so they must be in the order in which Wannier90 3.1 finds them.

    That is by shell, by the length of the reciprocal lattice vector, by its indices downwards, and by k-point.
    """
    shells = np.broadcast_to(np.linalg.norm(neighbours.vectors, axis=1).round(5), neighbours.indices.shape)
    lengths = np.linalg.norm(neighbours.shifts @ reciprocal_cell(win.cell), axis=2).round(7)
    order = np.lexsort((neighbours.indices, *-np.moveaxis(neighbours.shifts, 2, 0)[::-1], lengths, shells))
    if not win.gamma_only:
        return order
    vectors = neighbours.vectors[order[0]]
    return order[:, np.arange(len(vectors)) < np.linalg.norm(vectors[:, None] + vectors, axis=2).argmin(axis=1)]


def _integers(values: object) -> RealArray:
    return np.array(values, dtype=np.int32)


def _text(text: str, length: int) -> NDArray[np.uint8]:
    return np.frombuffer(text.ljust(length)[:length].encode(), np.uint8)
