"""Damle, Levitt & Lin, Multiscale Model. Simul. 17, 167 (2019): Tables 1, 3 and 6. See also electron_gas.py."""

import cases
import numpy as np
from runs import Result, Runs, main, print_table


def three_ways(runs: Runs, start: Result, frozen_max: float) -> list[Result]:
    localizers = ('variational', 'two-step', 'wannier90')
    return [*(runs.rerun(start, localizer=name, frozen_max=frozen_max) for name in localizers), start]


def spreads(result: Result) -> list[object]:
    summary = result.summary
    return [summary['localizer'], summary['spread'], f'{min(summary["spreads"]):.2f} to {max(summary["spreads"]):.2f}']


def silicon(runs: Runs) -> None:
    """Table 1, and SCDM alone at two lower μ."""
    start, rows = cases.silicon(runs, 8, mu=11), []
    for result in (*three_ways(runs, start, 12.0), *(runs.rerun(start, mu=mu) for mu in (10.0, 9.0))):
        errors = result.plain_errors(count=4)
        rows.append([result.summary['mu'], *spreads(result), errors.max(), np.sqrt((errors**2).mean())])
    print_table(['μ (eV)', 'Localizer', 'Spread (Å²)', 'Of each function', 'Largest error (meV)', 'RMS (meV)'], rows)


def aluminium(runs: Runs) -> None:
    """Table 3."""
    results = three_ways(runs, cases.aluminium(runs, 8), 11.6)
    print_table(['Localizer', 'Spread (Å²)', 'Of each function'], map(spreads, results))


def copper(runs: Runs) -> None:
    """Table 6: how the end depends on the width of the start's window."""
    start, rows = cases.copper(runs), []
    for sigma in (3.0, 4.0, 5.0, 6.0):
        end = runs.rerun(start, localizer='variational', sigma=sigma, frozen_min=13.5, frozen_max=17.0).summary
        rows.append([sigma, end['initial_spread'], f'{end["spread"]:.3f}'])
    print(f'\nThe Fermi energy is {start.summary["level"]:.2f} eV.')
    print_table(['σ (eV)', 'Start (Å²)', 'Variational (Å²)'], rows)


if __name__ == '__main__':
    main(__doc__, silicon, aluminium, copper)
