"""Vitale et al., "Automated high-throughput Wannierisation" (2020): the fit, Fig. S1 and the band distances.

The part `distances` reads what `benchmarks/accuracy.py WORK/accuracy` has left.
"""

import json
import re
import shutil
import sys
from pathlib import Path

import cases
import numpy as np
from matplotlib.figure import Figure
from runs import Runs, main, print_table, wannierize

WINDOWS = 'dis_win_max = 17\ndis_froz_max = 6.5\n'
SCHEMES = {
    'DIS+MLWF': WINDOWS,
    'DIS': WINDOWS + 'num_iter = 0\n',
    'MLWF': 'dis_num_iter = 0\n',
    'proj-ONLY': 'dis_num_iter = 0\nnum_iter = 0\n',
}
KINDS, LIMITS = ('ht', 'wannier', 'tight_binding'), (0.3, 1, 3, 10)


def fit(runs: Runs) -> None:
    """The erfc fit to silicon's projectability, and SCDM alone with μ at and below the fitted one."""
    automatic = cases.silicon(runs, 10)
    fitted, level = automatic.summary['fit'], automatic.summary['level']
    print(f'\nμ_fit = {fitted["mu"]:.2f} eV, σ = {fitted["sigma"]:.2f} eV, level = {level:.2f} eV')
    shutil.copy(automatic.folder / 'projectability.png', runs.work / 'papers-projectability.png')
    rows = []
    for shift in (0, 3):
        result = runs.rerun(automatic, localizer='none', mu=round(fitted['mu'] - shift * fitted['sigma'], 6))
        rows.append([f'μ_fit − {shift}σ', result.summary['spread'], result.eta(result.plain_bands())])
    print_table(['μ', 'Spread (Å²)', 'η₂ (meV)'], rows)


def bands_from(file: Path, size: int) -> np.ndarray:
    """Sum an `_hr.dat` of `wannierize`, whose degeneracies are all 1, at the points of the path."""
    lines = file.read_text().splitlines()
    table = np.loadtxt(lines[-int(lines[2]) * size**2 :]).reshape(-1, size, size, 7)
    phases = np.exp(2j * np.pi * cases.PATH @ table[:, 0, 0, :3].T)
    return np.linalg.eigvalsh(np.tensordot(phases, table[..., 5] + 1j * table[..., 6], axes=1))


def schemes(runs: Runs) -> None:
    """Fig. S1(c). A rerun writes Wannier90's files, and `aiida-scdm wannierize` localizes from them."""
    result = runs.rerun(cases.silicon(runs, 10, mu=10), localizer='wannier90', max_steps=1)
    (job,) = (node for node in result.load_node().called_descendants if node.process_label == 'Wannier90Calculation')
    rows = []
    settings = re.sub(r'(?im)^\s*(dis_|num_iter|conv_tol).*\n', '', job.base.repository.get_object_content('aiida.win'))
    for name, keywords in SCHEMES.items():
        (folder := runs.work / 'schemes' / name).mkdir(parents=True, exist_ok=True)
        job.inputs.local_input_folder.base.repository.copy_tree(folder)
        (folder / 'aiida.win').write_text(keywords + settings)
        summary = wannierize(folder / 'aiida', '--localizer', 'two-step', '--convergence', 1e-6)
        bands = bands_from(folder / 'aiida_hr.dat', 8)
        rows.append([name, summary['spread'], summary['invariant_spread'], result.eta(bands[:, :4]), result.eta(bands)])
    print_table(['Scheme', 'Spread (Å²)', 'Ω_I (Å²)', 'η of the valence bands (meV)', 'η₂ (meV)'], rows)


def distances(runs: Runs) -> None:
    """How η₂ against pw.x is distributed over the benchmark's crystals."""
    summaries = [json.loads(file.read_text()) for file in (runs.work / 'accuracy').glob('*/result/summary.json')]
    if not summaries:
        sys.exit(f'There are no results yet. Run benchmarks/accuracy.py {runs.work / "accuracy"} first.')
    etas = {kind: np.sort([summary['eta'][kind] for summary in summaries]) for kind in KINDS}
    print_table(
        [f'Of {len(summaries)} crystals', 'Median (meV)', 'Largest', *(f'Below {limit} meV' for limit in LIMITS)],
        ([kind, np.median(own), own[-1], *np.searchsorted(own, LIMITS)] for kind, own in etas.items()),
    )
    figure = Figure(figsize=(4.5, 3.2), layout='constrained')
    axes = figure.subplots()
    for kind, own in etas.items():
        axes.step([own[0], *own], range(len(own) + 1), where='post', label=kind)
    axes.set(xscale='log', xlabel='η₂ (meV)', ylabel='Crystals below it', yticks=range(0, len(summaries) + 1, 5))
    figure.legend(loc='outside upper center', ncols=3)
    figure.savefig(runs.work / 'papers-distances.png', dpi=110)


if __name__ == '__main__':
    main(__doc__, fit, schemes, distances)
