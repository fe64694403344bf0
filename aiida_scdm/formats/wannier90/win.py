"""What a `.win` file asks for."""

import difflib
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import Mesh, RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.wannier90.keywords import MAX_INDEX, Keywords
from aiida_scdm.kspace.neighbours import mesh_order

Segment = tuple[str, RealArray, str, RealArray]  # two labelled k-points

# Their files are always written.
_ALWAYS_ON = ('write_hr', 'hr_plot', 'write_tb', 'write_u_matrices', 'write_xyz', 'auto_projections')
# Left out, these would give other functions than the user asked for. Each comes with the value that turns it off.
_REFUSED = {
    'site_symmetry': 'false',
    'slwf_constrain': 'false',
    'postproc_setup': 'false',
    'dis_spheres_num': '0',
    'higher_order_n': '1',
    'slwf_num': None,
    'restart': None,
}
# A keyword that is nearly one of these is a slip of the pen, and ignoring it would change the result.
_PHYSICAL = (
    *('num_bands', 'dis_win_min', 'dis_win_max', 'dis_froz_min', 'dis_froz_max', 'dis_froz_proj', 'dis_proj_min'),
    *('dis_proj_max', 'exclude_bands', 'select_projections', 'use_bloch_phases', 'use_ws_distance', 'site_symmetry'),
)


@dataclass(frozen=True)
class Win:
    """Lengths are in Å and energies in eV. Indices count from 0."""

    path: Path
    num_wann: int
    num_bands: int
    mesh: Mesh
    cell: RealArray
    kpoints: RealArray
    symbols: tuple[str, ...]
    positions: RealArray  # Cartesian
    exclude_bands: tuple[int, ...]
    outer_window: tuple[float, float]
    frozen_window: tuple[float, float] | None
    projectability_window: tuple[float, float] | None  # states below it are dropped, and those above it frozen
    projections: list[str]
    projections_unit: float
    select_projections: tuple[int, ...]
    use_bloch_phases: bool
    gamma_only: bool
    spinors: bool
    spin: str
    localize: bool  # false for `num_iter = 0`
    disentangle: bool  # false for `dis_num_iter = 0`
    conv_tol: float
    use_ws_distance: bool
    translate_home_cell: bool
    kpoint_path: list[Segment]
    bands_num_points: int
    wannier_plot: bool
    wannier_plot_list: tuple[int, ...]
    wannier_plot_supercell: Mesh
    ignored: tuple[str, ...]


def read_win(path: Path) -> Win:
    """Return a `.win` file's content, or say what is wrong with it."""
    keywords = Keywords(path)
    num_wann = keywords.integer('num_wann')
    num_bands = keywords.integer('num_bands', num_wann)
    if not num_wann <= num_bands <= MAX_INDEX:
        keywords.refuse(f'`num_bands` is {num_bands}. Give a number from `num_wann` to {MAX_INDEX}.')
    mesh = keywords.integers('mp_grid', 3)
    cell = _cell(keywords)
    symbols, positions = _atoms(keywords, cell)
    projections, projections_unit = keywords.block('projections')
    outer = (keywords.real('dis_win_min', -math.inf), keywords.real('dis_win_max', math.inf))
    projectability = (keywords.real('dis_proj_min', 0.01), keywords.real('dis_proj_max', 0.95))
    return Win(
        path=path,
        num_wann=num_wann,
        num_bands=num_bands,
        mesh=mesh,
        cell=cell,
        kpoints=_kpoints(keywords, mesh),
        symbols=symbols,
        positions=positions,
        exclude_bands=tuple(sorted(keywords.indices('exclude_bands'))),
        outer_window=outer,
        frozen_window=_frozen_window(keywords, outer),
        projectability_window=projectability if keywords.flag('dis_froz_proj') else None,
        projections=projections,
        projections_unit=projections_unit,
        select_projections=keywords.indices('select_projections'),
        use_bloch_phases=keywords.flag('use_bloch_phases'),
        gamma_only=keywords.flag('gamma_only'),
        spinors=keywords.flag('spinors'),
        spin=keywords.choice('spin', ('up', 'down')),
        localize=_iterates(keywords, 'num_iter'),
        disentangle=_iterates(keywords, 'dis_num_iter'),
        conv_tol=keywords.real('conv_tol', 1e-10),
        use_ws_distance=keywords.flag('use_ws_distance', True),
        translate_home_cell=keywords.flag('translate_home_cell'),
        kpoint_path=_path(keywords),
        bands_num_points=keywords.integer('bands_num_points', 100),
        wannier_plot=keywords.flag('wannier_plot'),
        wannier_plot_list=keywords.indices('wannier_plot_list', num_wann) or tuple(range(num_wann)),
        wannier_plot_supercell=_supercell(keywords),
        ignored=_leftovers(keywords),
    )


def _cell(keywords: Keywords) -> RealArray:
    lines, unit = keywords.block('unit_cell_cart')
    if len(lines) != 3:
        keywords.refuse(f'`unit_cell_cart` has {len(lines)} lines. Give `ang` or `bohr`, then three vectors.')
    cell = unit * np.array([keywords.numbers(line, 3, 'unit_cell_cart') for line in lines])
    if np.abs(cell).max() > 1e6 or abs(np.linalg.det(cell)) <= 1e-6 * max(np.linalg.norm(cell, axis=1).prod(), 1):
        keywords.refuse('the vectors of `unit_cell_cart` span no usable volume. Correct them.')
    return cell


def _atoms(keywords: Keywords, cell: RealArray) -> tuple[tuple[str, ...], RealArray]:
    if {'atoms_cart', 'atoms_frac'} <= keywords.blocks.keys():
        keywords.refuse('there are both `atoms_cart` and `atoms_frac`. Keep one of the two.')
    name = 'atoms_cart' if 'atoms_cart' in keywords.blocks else 'atoms_frac'
    lines, unit = keywords.block(name)
    symbols = tuple(line.replace(',', ' ').partition(' ')[0] for line in map(str.expandtabs, lines))
    rows = [keywords.numbers(line[len(symbol) :], 3, name) for symbol, line in zip(symbols, lines, strict=True)]
    positions = np.reshape(rows, (-1, 3))
    return tuple(map(str.capitalize, symbols)), positions * unit if name == 'atoms_cart' else positions @ cell


def _kpoints(keywords: Keywords, mesh: Mesh) -> RealArray:
    lines, _ = keywords.block('kpoints')
    if len(lines) != math.prod(mesh):
        keywords.refuse(f'`kpoints` has {len(lines)} lines. Give the {math.prod(mesh)} points of `mp_grid`.')
    # Wannier90 passes over a fourth column, so people leave the weights of pw.x there.
    kpoints = np.array([keywords.numbers(' '.join(line.replace(',', ' ').split()[:3]), 3, 'kpoints') for line in lines])
    try:
        mesh_order(np.clip(kpoints, -1e6, 1e6), mesh)
    except InputError as error:
        keywords.refuse(f't{str(error)[1:]}')
    return kpoints


def _frozen_window(keywords: Keywords, outer: tuple[float, float]) -> tuple[float, float] | None:
    if 'dis_froz_max' not in keywords.values:
        if 'dis_froz_min' in keywords.values:
            keywords.refuse('`dis_froz_min` has no `dis_froz_max`. Give both.')
        return None
    window = (keywords.real('dis_froz_min', outer[0]), keywords.real('dis_froz_max'))
    if window[0] > window[1]:
        keywords.refuse('`dis_froz_max` is below the start of the frozen window. Raise it.')
    return window


def _iterates(keywords: Keywords, name: str) -> bool:
    """Zero turns a step off. Any other count is made for Wannier90's minimizer, so it is left among the ignored."""
    text = keywords.values.get(name)
    if (count := keywords.integer(name, 1, least=0)) and text:
        keywords.values[name] = text
    return count > 0


def _path(keywords: Keywords) -> list[Segment]:
    segments = []
    for line in keywords.block('kpoint_path')[0]:
        if len(words := line.replace(',', ' ').split()) != 8:
            keywords.refuse(f'`kpoint_path` has {line[:60]!r}. Give a label and three numbers, twice.')
        start, end = (keywords.numbers(' '.join(part), 3, 'kpoint_path') for part in (words[1:4], words[5:]))
        segments.append((words[0], start, words[4], end))
    if keywords.flag('bands_plot') and not segments:
        keywords.refuse('`bands_plot` is true. Add a `kpoint_path` block.')
    return segments


def _supercell(keywords: Keywords) -> Mesh:
    name = 'wannier_plot_supercell'
    if len(keywords.values.get(name, '').replace(',', ' ').split()) == 3:
        return keywords.integers(name, 3)
    return (size := keywords.integer(name, 2)), size, size


def _leftovers(keywords: Keywords) -> tuple[str, ...]:
    """Return the names of the entries that nothing has read, or refuse one that would change the result."""
    for name in (*_ALWAYS_ON, 'wvfn_formatted'):  # an UNK file shows its own format
        keywords.flag(name)
    keywords.choice('wannier_plot_format', ('xcrysden', 'xsf', 'cube'))  # both formats are written
    for name, off in _REFUSED.items():
        if name in keywords.values and (keywords.flag(name) if off == 'false' else keywords.values.pop(name) != off):
            keywords.refuse(f'`{name}` is not supported, and it would change the result. Remove it or use wannier90.x.')
    names = (*keywords.values, *keywords.blocks)
    for name in names:
        if close := difflib.get_close_matches(re.sub('frozen', 'froz', name), _PHYSICAL, n=1, cutoff=0.85):
            keywords.refuse(f'`{name}` is not known in this form. Write `{close[0]} = value`, or remove it.')
    return names
