"""The result folder of a finished run."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_scdm.arrays import RealArray
from aiida_scdm.formats.figures.band_axis import BandAxis
from aiida_scdm.formats.folder import SUMMARY, result_folder
from aiida_scdm.gauge.window import Window
from aiida_scdm.interpolation.tight_binding import TightBinding

# Extras of a workchain: what only its caller knows
FORMULA, NOTES = 'scdm_formula', 'scdm_notes'


def full_summary(summary: Mapping[str, Any], uuid: str, notes: Sequence[str]) -> dict[str, Any]:
    """Add what only the caller of a workchain knows to its summary."""
    return {'uuid': uuid, **summary, 'warnings': [*notes, *summary.get('warnings', [])]}


def summary_of(node: orm.ProcessNode) -> dict[str, Any]:
    return full_summary(node.outputs.summary.get_dict(), node.uuid, node.base.extras.get(NOTES, []))


def bands_of(node: orm.ProcessNode) -> tuple[RealArray, BandAxis, dict[str, RealArray]]:
    """Return the k-points, their axis in a plot, and the bands by kind."""
    nodes = dict(node.outputs.bands)
    first = next(iter(nodes.values()))
    axis = BandAxis.along(first.get_kpoints(), node.outputs.summary['cell'], first.labels or [])
    return first.get_kpoints(), axis, {kind: bands.get_bands() for kind, bands in nodes.items()}


def write_result(node: orm.ProcessNode, folder: Path) -> dict[str, Any]:
    """Write the files of a run, and return its summary."""
    from aiida_scdm.formats.figures.bands import draw_bands

    summary, outputs = summary_of(node), node.outputs
    kpoints, axis, bands = bands_of(node)
    with result_folder(folder) as staging:
        arrays: dict[str, Any] = {'kpoints': kpoints, **bands}
        np.savez(staging / 'bands.npz', **arrays)
        by_channel = {kind: values.reshape(-1, *values.shape[-2:]) for kind, values in bands.items()}
        draw_bands(staging / 'bands.png', axis, by_channel, summary)
        (staging / 'structure.xsf').write_text(_xsf(node.inputs.structure))
        if 'model' in outputs:
            _write_models(staging, outputs.model.get_models())
        if 'projectability' in outputs:
            _draw_projectability(staging / 'projectability.png', outputs.projectability, summary)
        if 'functions' in outputs:
            outputs.functions.base.repository.copy_tree(staging.absolute())
        files = sorted(file.name for file in staging.iterdir())
        (staging / SUMMARY).write_text(json.dumps({**summary, 'files': files}, indent=1) + '\n')
    return summary


def _write_models(folder: Path, models: list[TightBinding]) -> None:
    from aiida_scdm.formats.wannier90.models import write_hr

    if len(models) == 2:
        for name, model in zip(('up', 'down'), models, strict=True):
            write_hr(folder / f'model_{name}_hr.dat', model)
    write_hr(folder / 'model_hr.dat', _block_diagonal(models))


def _block_diagonal(models: list[TightBinding]) -> TightBinding:
    vectors, rows = np.unique(np.concatenate([model.vectors for model in models]), axis=0, return_inverse=True)
    ends = np.cumsum([0, *(model.hoppings.shape[1] for model in models)])
    hoppings = np.zeros((len(vectors), ends[-1], ends[-1]), dtype=complex)
    for model, start, end in zip(models, ends, ends[1:], strict=False):
        own, rows = np.split(rows, [len(model.vectors)])
        hoppings[own, start:end, start:end] = model.hoppings
    return TightBinding(vectors, hoppings)


def _draw_projectability(path: Path, node: orm.ArrayData, summary: dict[str, Any]) -> None:
    from aiida_scdm.formats.figures.projectability import draw_projectability

    energies = node.get_array('energies')

    def windows(shape: Any, values: dict[str, Any]) -> list[Window]:
        columns = [
            np.broadcast_to(np.array(value, dtype=object), len(energies))
            for value in (shape, values.get('mu'), values.get('sigma'))
        ]
        return [Window() if mu is None else Window(name, mu, sigma) for name, mu, sigma in zip(*columns, strict=True)]

    fits = windows('erfc', summary['fit']) if summary.get('fit') else []
    used = windows(summary['window'], summary) if summary.get('window') else []
    draw_projectability(path, energies, node.get_array('projectabilities'), fits, used, summary)


def _xsf(structure: orm.StructureData) -> str:
    def row(vector: Any) -> str:
        return ' '.join(f'{value:17.12f}' for value in vector)

    symbols = {kind.name: kind.symbol for kind in structure.kinds}
    atoms = [f'{symbols[site.kind_name]:2} {row(site.position)}' for site in structure.sites]
    return '\n'.join(['CRYSTAL', 'PRIMVEC', *map(row, structure.cell), 'PRIMCOORD', f'{len(atoms)} 1', *atoms, ''])
