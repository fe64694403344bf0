"""The starting gauge of a seedname: from its projections, by OPF, or by SCDM on its `UNK` files."""

from typing import Any

import numpy as np

from aiida_scdm.arrays import ComplexArray
from aiida_scdm.bloch.window import Window
from aiida_scdm.crystal.lattice import nearest_translations
from aiida_scdm.errors import InputError, SingularProjectionError
from aiida_scdm.formats.wannier90.matrices import find_file
from aiida_scdm.formats.wannier90.projections import trial_orbitals
from aiida_scdm.formats.wannier90.unk import UnkFiles, unk_path
from aiida_scdm.gauge.atomic import leading_subspace, projected_gauge
from aiida_scdm.gauge.constraints import impose_windows
from aiida_scdm.gauge.opf import optimize_projections
from aiida_scdm.gauge.orbitals import Orbitals
from aiida_scdm.gauge.scdm import scdm_gauge, select_columns
from aiida_scdm.gauge.spread import measure_spread
from aiida_scdm.gauge.two_step import loose_subspace
from aiida_scdm.pipeline.seedname.inputs import SeednameInputs
from aiida_scdm.pipeline.seedname.options import SeednameOptions

Start = tuple[ComplexArray, dict[str, Any]]  # the gauge, and what the summary says of it

_WIDTHS = (1.0, 2.0, 4.0, 8.0)  # eV, of the windows that are tried


def starting_gauge(inputs: SeednameInputs, options: SeednameOptions) -> Start:
    win, projections, method = inputs.win, inputs.projections, options.method
    if method == 'scdm' or options.sets_window:
        return _scdm(inputs, options)
    if win.use_bloch_phases and not method:
        if win.num_bands > win.num_wann:
            raise InputError(f'In {win.path}, `use_bloch_phases` needs as many bands as functions. Remove it.')
        return np.tile(np.eye(win.num_wann, dtype=complex), (len(win.kpoints), 1, 1)), {'method': 'bloch-phases'}
    if projections is None:
        if not method and find_file(unk_path(win, 0)):
            return _scdm(inputs, options)
        raise InputError(f'{inputs.stem}.amn does not exist. Write it, or write UNK files and let SCDM do without it.')
    count = projections.shape[2]
    if count < win.num_wann or (count > win.num_wann and method == 'projections'):
        raise InputError(
            f'{inputs.stem}.amn gives {count} projections for {win.num_wann} functions. Give one for each function, '
            'or more of them with `--method opf`.'
        )
    if method == 'opf' or count > win.num_wann:
        return _opf(inputs, projections, options.opf_lambda)
    return projected_gauge(projections, inputs.outer), {'method': 'projections'}


def _opf(inputs: SeednameInputs, projections: ComplexArray, penalty: float) -> Start:
    win, subspace = inputs.win, None
    if win.num_bands > win.num_wann:
        guess = leading_subspace(projections, inputs.outer, win.num_wann)
        subspace = loose_subspace(inputs.overlaps, guess, inputs.neighbours, inputs.frozen, inputs.outer)
    result = optimize_projections(
        inputs.overlaps,
        _orbitals(inputs, projections),
        inputs.neighbours,
        win.mesh,
        win.cell,
        subspace=subspace,
        offset=inputs.kpoints[0],
        penalty=penalty,
    )
    described = {'composition': result.compositions(), 'lagrangian_spread': result.lagrangian_spread}
    return result.gauge, {'method': 'opf', **described}


def _orbitals(inputs: SeednameInputs, projections: ComplexArray) -> Orbitals:
    win, named = inputs.win, trial_orbitals(inputs.win)
    if len(named) > max(win.select_projections, default=len(named)):
        named = [named[index] for index in win.select_projections]
    if len(named) == projections.shape[2]:
        return Orbitals(projections, [name for name, _ in named], np.array([site for _, site in named]), False)
    # The file does not say where the orbitals are, so each goes to the atom nearest to the centre of its projection.
    sites = measure_spread(inputs.overlaps, projections, inputs.neighbours).centres
    labels = [f'orbital {index + 1}' for index in range(len(sites))]
    for index in range(len(sites) if len(win.symbols) else 0):
        images = win.positions + nearest_translations(win.positions - sites[index], win.cell) @ win.cell
        atom = int(np.linalg.norm(images - sites[index], axis=1).argmin())
        sites[index], labels[index] = images[atom], f'{win.symbols[atom]}{atom + 1} {labels[index]}'
    return Orbitals(projections, labels, sites, False)


def _scdm(inputs: SeednameInputs, options: SeednameOptions) -> Start:
    """Of several windows, keep the one whose start has the least spread. Each file is read once for all of them."""
    files, kpoints, num_wann = UnkFiles(inputs.win), inputs.kpoints, inputs.win.num_wann
    energies = np.zeros(inputs.outer.shape) if inputs.energies is None else inputs.energies
    windows = _windows(inputs, options)
    weights = [window.weights(energies) * inputs.outer for window in windows]
    anchor = np.linalg.norm(kpoints - np.rint(kpoints), axis=1).argmin()
    values = files.read(inputs.order[anchor])
    pivots = [select_columns(values.reshape(len(values), -1), weight[anchor], num_wann) for weight in weights]
    spin, *point = np.unravel_index(np.array(pivots), values.shape[1:])
    phases = np.exp(2j * np.pi * np.stack(point, axis=-1) / values.shape[2:] @ kpoints.T)
    columns = np.array([files.read(index)[..., spin, point[0], point[1], point[2]] for index in inputs.order])
    starts: list[tuple[float, ComplexArray, Window]] = []
    for index, window in enumerate(windows):
        try:
            gauge = scdm_gauge(columns[:, :, index] * phases[index].T[:, None], weights[index])
        except SingularProjectionError:
            if starts or window is not windows[-1]:
                continue
            raise
        constrained = impose_windows(gauge, inputs.frozen, inputs.outer)
        starts.append((measure_spread(inputs.overlaps, constrained, inputs.neighbours).total, gauge, window))
    _, gauge, window = min(starts, key=lambda start: start[0])
    described = {'window': window.shape} | (
        {} if window.shape == 'isolated' else {'mu': window.mu, 'sigma': window.sigma}
    )
    return gauge, {'method': 'scdm', **described}


def _windows(inputs: SeednameInputs, options: SeednameOptions) -> list[Window]:
    if options.mu is not None and options.sigma is not None:
        if inputs.energies is None:
            raise InputError(f'{inputs.stem}.eig does not exist, and the window needs the energies. Write it.')
        return [Window(options.window or 'erfc', options.mu, options.sigma)]
    if inputs.energies is None or inputs.win.num_bands == inputs.win.num_wann or options.window == 'isolated':
        return [Window()]
    top = float(np.sort(np.where(inputs.outer, inputs.energies, np.inf))[:, inputs.win.num_wann - 1].mean())
    return [Window('erfc', top - width, width) for width in _WIDTHS]
