"""From a seedname's input files to its output files: start, localize, write."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida_scdm.arrays import ComplexArray
from aiida_scdm.citations import method_citations
from aiida_scdm.errors import InputError
from aiida_scdm.formats.wannier90.bands import BandPath
from aiida_scdm.formats.wannier90.unk import UnkFiles
from aiida_scdm.gauge.spread import near_atoms
from aiida_scdm.gauge.two_step import minimize_in_two_steps
from aiida_scdm.gauge.variational import Localization, Progress, minimize_spread
from aiida_scdm.pipeline.seedname.inputs import SeednameInputs, read_inputs
from aiida_scdm.pipeline.seedname.options import SeednameOptions
from aiida_scdm.pipeline.seedname.outputs import plot_functions, write_model
from aiida_scdm.pipeline.seedname.start import starting_gauge
from aiida_scdm.records.version import FORMAT_VERSION


def wannierize_seedname(
    seedname: Path, options: SeednameOptions, out: Path | None = None, progress: Progress | None = None
) -> dict[str, Any]:
    """Write the results beside the input files, or into `out`, and return their summary.

    Older results are replaced only once all the new ones are written.
    """
    inputs = read_inputs(seedname, options)
    win, out = inputs.win, out or inputs.stem.parent
    path = BandPath.of(win) if win.kpoint_path else None
    files = UnkFiles(win) if options.plot_functions or win.wannier_plot else None
    localizer = options.localizer or ('variational' if win.localize and win.disentangle else 'two-step')
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix='.partial-', dir=out) as scratch:
            start, description = starting_gauge(inputs, options)
            result = _localize(inputs, start, description['method'], localizer, options, progress)
            spread = near_atoms(result.spread, win.positions, win.cell, win.mesh)
            warnings, stem = _warnings(inputs, result, out), Path(scratch, inputs.stem.name)
            write_model(stem, inputs, result.gauge, spread, path)
            if files:
                warnings += plot_functions(stem, inputs, files, result.gauge, spread.centres)
            written = [file.replace(out / file.name).name for file in sorted(stem.parent.iterdir())]
    except OSError as error:
        raise InputError(
            f'The results cannot be written to {out} ({error.strerror}). Choose another `--out`.'
        ) from None
    by_projectability = bool(options.frozen_projectability or win.projectability_window)
    return {
        'format_version': FORMAT_VERSION,
        'spread': spread.total,
        'initial_spread': result.initial_spread,
        'invariant_spread': spread.invariant,
        'spreads': spread.spreads.tolist(),
        'centres': spread.centres.tolist(),
        'iterations': result.iterations,
        'converged': result.converged,
        'localizer': localizer,
        **description,
        'files': written,
        'warnings': warnings,
        'citations': method_citations(description['method'], localizer, by_projectability),
    }


def _localize(
    inputs: SeednameInputs,
    start: ComplexArray,
    method: str,
    localizer: str,
    options: SeednameOptions,
    progress: Progress | None,
) -> Localization:
    win = inputs.win
    arguments = (inputs.overlaps, start, inputs.neighbours, win.mesh)
    common: dict[str, Any] = {'frozen': inputs.frozen, 'outer': inputs.outer, 'progress': progress}
    common['tolerance'] = options.convergence or win.conv_tol
    if localizer == 'none':
        return replace(minimize_spread(*arguments, **common, max_steps=0), converged=True)
    if localizer == 'variational':
        return minimize_spread(*arguments, **common, max_steps=options.max_steps)
    return minimize_in_two_steps(
        *arguments,
        **common,
        max_steps=options.max_steps * win.localize,
        max_subspace_steps=options.max_steps * win.disentangle,
        projections=inputs.projections if method == 'projections' else None,
    )


def _warnings(inputs: SeednameInputs, result: Localization, out: Path) -> list[str]:
    win, warnings = inputs.win, []
    if win.ignored:
        warnings.append(f'These keywords of {win.path.name} have no effect here: {", ".join(win.ignored)}.')
    if not result.converged:
        warnings.append(f'The spread has not converged in {result.iterations} steps. Raise `--max-steps`.')
    if inputs.energies is None:
        warnings.append(f'There is no {inputs.stem.name}.eig, so no Hamiltonian and no bands were written.')
    if (stale := out / f'{inputs.stem.name}_wsvec.dat').exists():
        warnings.append(f'{stale.name} belongs to an earlier run. Do not use it: the new model holds its own shifts.')
    return warnings
