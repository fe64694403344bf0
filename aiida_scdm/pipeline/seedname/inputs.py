"""The input files of a seedname, checked against each other, with the k-points in the order of the mesh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import BoolArray, ComplexArray, IntArray, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import COMPRESSED_SUFFIXES
from aiida_scdm.formats.wannier90.matrices import find_file, read_amn, read_eig, read_mmn
from aiida_scdm.formats.wannier90.win import Win, read_win
from aiida_scdm.gauge.atomic import drop_by_projectability, freeze_by_projectability, projectability
from aiida_scdm.gauge.constraints import Constraints
from aiida_scdm.kspace.neighbours import Neighbours, mesh_order
from aiida_scdm.pipeline.seedname.options import SeednameOptions


@dataclass(frozen=True)
class SeednameInputs:
    stem: Path
    win: Win
    order: IntArray  # for each k-point here, its index in the files
    overlaps: ComplexArray
    neighbours: Neighbours
    energies: RealArray | None
    projections: ComplexArray | None
    frozen: BoolArray
    outer: BoolArray

    @property
    def kpoints(self) -> RealArray:
        return self.win.kpoints[self.order]


def read_inputs(seedname: Path, options: SeednameOptions) -> SeednameInputs:
    """Read the small files first, so that a mistake in them shows at once."""
    seedname = _find_seedname(seedname)
    paths = {kind: find_file(Path(f'{seedname}.{kind}')) for kind in ('win', 'mmn', 'amn', 'eig')}
    if not paths['win'] or not paths['mmn']:
        raise InputError(f'{seedname}.mmn does not exist. Give the name that the .win and .mmn files share.')
    win = read_win(paths['win'])
    if not paths['eig'] and win.num_bands > win.num_wann:
        raise InputError(f'{seedname}.eig does not exist. With more bands than functions, the energies are needed.')
    order = mesh_order(win.kpoints, win.mesh)
    energies = read_eig(paths['eig'], len(order), win.num_bands) if paths['eig'] else None
    projections = _selected(read_amn(paths['amn'], win), win) if paths['amn'] else None
    frozen, outer = _masks(win, options, energies, projections)
    file = read_mmn(paths['mmn'], win)
    overlaps = file.matrices if (np.diff(order) == 1).all() else file.matrices[order]
    neighbours = file.neighbours.reordered(order)
    energies, projections = (None if array is None else array[order] for array in (energies, projections))
    return SeednameInputs(
        seedname, win, order, overlaps, neighbours, energies, projections, frozen[order], outer[order]
    )


def _find_seedname(given: Path) -> Path:
    """Take a seedname, its `.win` file, or a folder that holds one such file."""
    for suffix in (*COMPRESSED_SUFFIXES, '.win'):
        given = given.with_suffix('') if given.suffix.lower() == suffix else given
    if find_file(Path(f'{given}.win')):
        return given
    folder = given if given.is_dir() else given.parent
    names = sorted({path.name.rpartition('.win')[0] for path in folder.glob('*.win*')})
    if given.is_dir() and len(names) == 1:
        return given / names[0]
    missing = '' if given.is_dir() else f'{given}.win does not exist. '
    raise InputError(f'{missing}The folder {folder} has .win files for {names}. Give one seedname.')


def _selected(projections: ComplexArray, win: Win) -> ComplexArray:
    if max(win.select_projections, default=0) >= projections.shape[2]:
        raise InputError(f'In {win.path}, `select_projections` goes past the {projections.shape[2]} in the .amn file.')
    return projections[:, :, win.select_projections] if win.select_projections else projections


def _masks(
    win: Win, options: SeednameOptions, energies: RealArray | None, projections: ComplexArray | None
) -> tuple[BoolArray, BoolArray]:
    """Return the frozen states and the outer window. As in Wannier90, an isolated set of bands has no windows."""
    shape = (len(win.kpoints), win.num_bands)
    frozen, outer = np.zeros(shape, dtype=bool), np.ones(shape, dtype=bool)
    if energies is None or win.num_bands == win.num_wann:
        return frozen, outer
    outer = (win.outer_window[0] <= energies) & (energies <= win.outer_window[1])
    if win.frozen_window:
        frozen = outer & (win.frozen_window[0] <= energies) & (energies <= win.frozen_window[1])
    try:
        Constraints.checked((*shape, win.num_wann), frozen, outer)
    except InputError as error:
        raise InputError(f'{error} The windows are `dis_froz_*` and `dis_win_*` in {win.path}.') from None
    lowest, highest = win.projectability_window or (0, None)
    if threshold := options.frozen_projectability or highest:
        if projections is None or (weights := projectability(projections)).max() > 1.01:
            raise InputError(
                'Freezing by projectability needs an .amn file of orthonormal orbitals, whose projectabilities are at '
                'most 1. Write one with `atom_proj = .true.` in pw2wannier90.x, or freeze by energy.'
            )
        weights = np.where(outer, weights, -1)
        frozen = freeze_by_projectability(weights, threshold, frozen, win.num_wann)
        outer = drop_by_projectability(weights, lowest, frozen, win.num_wann)
    return frozen, outer
