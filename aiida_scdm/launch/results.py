"""The result folder of a finished run."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_scdm.arrays import RealArray
from aiida_scdm.bloch.window import Window
from aiida_scdm.data.structures import cell_and_positions, site_symbols
from aiida_scdm.formats.folder import SUMMARY, result_folder
from aiida_scdm.gauge.real_space import Sites
from aiida_scdm.model.operator import Operator, block_diagonal
from aiida_scdm.plots.band_axis import BandAxis
from aiida_scdm.records.version import STAMP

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
    from aiida_scdm.plots.bands import draw_bands

    summary, outputs = summary_of(node), node.outputs
    kpoints, axis, bands = bands_of(node)
    with result_folder(folder) as staging:
        _write_arrays(staging / 'bands.npz', kpoints=kpoints, **bands)
        by_channel = {kind: values.reshape(-1, *values.shape[-2:]) for kind, values in bands.items()}
        draw_bands(staging / 'bands.png', axis, by_channel, summary)
        _write_structure(staging / 'structure.xsf', node.inputs.structure)
        if 'model' in outputs:
            _write_models(staging, outputs.model.get_models())
        if 'projectability' in outputs:
            _draw_projectability(staging / 'projectability.png', outputs.projectability, summary)
        if 'functions' in outputs:
            outputs.functions.base.repository.copy_tree(staging.absolute())
        files = sorted(file.name for file in staging.iterdir())
        (staging / SUMMARY).write_text(json.dumps({**summary, 'files': files}, indent=1) + '\n')
    return summary


def _write_arrays(path: Path, **arrays: Any) -> None:
    np.savez(path, **arrays)
    # The version is the archive's comment, so that a loop over its arrays meets only k-points and bands.
    with zipfile.ZipFile(path, 'a') as archive:
        archive.comment = STAMP.encode()


def _write_structure(path: Path, structure: orm.StructureData) -> None:
    from aiida_scdm.formats.volumetric import format_xsf_structure

    cell, positions = cell_and_positions(structure)
    path.write_text(f'# {STAMP}\n{format_xsf_structure(Sites(cell, site_symbols(structure), positions))}')


def _write_models(folder: Path, models: list[Operator]) -> None:
    from aiida_scdm.formats.wannier90.models import write_hr

    if len(models) == 2:
        for name, model in zip(('up', 'down'), models, strict=True):
            write_hr(folder / f'model_{name}_hr.dat', model)
    write_hr(folder / 'model_hr.dat', block_diagonal(models))


def _draw_projectability(path: Path, node: orm.ArrayData, summary: dict[str, Any]) -> None:
    from aiida_scdm.plots.projectability import draw_projectability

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
