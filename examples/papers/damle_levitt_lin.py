"""Damle, Levitt & Lin, Multiscale Model. Simul. 17, 167 (2019): Tables 1, 3 and 6. See also electron_gas.py."""

import cases
import numpy as np
from runs import Runs, main, print_table

MINIMIZERS = ('variational', 'two-step')
CONVERGENCE = 1e-6


def silicon(runs: Runs) -> None:
    """Table 1."""
    start = runs.rerun(cases.silicon(runs, 8), localizer='none', window='erfc', mu=11.0, sigma=2.0)
    nodes = [runs.rerun(start, localizer=own, frozen_max=12.0, convergence=CONVERGENCE) for own in MINIMIZERS]
    rows = []
    for node in (*nodes, start):
        summary, errors = node.outputs.summary, cases.plain_errors(node, count=4)
        spreads = f'{min(summary["spreads"]):.2f} to {max(summary["spreads"]):.2f}'
        rows.append([summary['localizer'], summary['spread'], spreads, errors.max(), np.sqrt((errors**2).mean())])
    print_table(['Localizer', 'Spread (Å²)', 'Of each function', 'Largest error (meV)', 'RMS (meV)'], rows)


def aluminium(runs: Runs) -> None:
    """Table 3."""
    start = cases.aluminium(runs, 8)
    nodes = [runs.rerun(start, localizer=own, frozen_max=11.6, convergence=CONVERGENCE) for own in MINIMIZERS]
    summaries = (node.outputs.summary for node in (*nodes, start))
    print_table(
        ['Localizer', 'Spread (Å²)', 'Function 1', '2', '3', '4'],
        ([own['localizer'], own['spread'], *sorted(own['spreads'])] for own in summaries),
    )


def copper(runs: Runs) -> None:
    """Table 6: how the end depends on the width of the start's window."""
    start, rows = cases.copper(runs), []
    frozen = {'frozen_min': 13.5, 'frozen_max': 17.0, 'convergence': 1e-5}
    for sigma in (3.0, 4.0, 5.0, 6.0):
        end = runs.rerun(start, localizer='variational', sigma=sigma, **frozen).outputs.summary
        rows.append([sigma, end['initial_spread'], f'{end["spread"]:.3f}'])
    print_table(['σ (eV)', 'Start (Å²)', 'Variational (Å²)'], rows)


if __name__ == '__main__':
    main(__doc__, silicon, aluminium, copper)
