"""Mustafa, Coh, Cohen & Louie, Phys. Rev. B 92, 165134 (2015): Table I and Fig. 1."""

import cases
from runs import Result, Runs, main, print_table

OPF_ALONE = ('--valence-only', '--method', 'opf', '--localizer', 'none')
# The name of each row, with its crystal and the bands to leave out
CRYSTALS = {'Si': ('Si', 0), 'GaAs': ('GaAs', 10), 'SiO2': ('SiO2', 0), 'NaCl': ('NaCl', 0), 'NaCl-Cl': ('NaCl', 4)}
LAMBDAS = (0.1, 1.0, 2.0)


def manganite(runs: Runs) -> Result:
    """The top two valence bands of each spin of LaMnO3, whose planes of Mn have opposite moments."""
    options = ['--ecutwfc', 28, '--ecutrho', 140, '--num-bands', 96, '--num-excluded', 86, '--method', 'opf']
    for name in ('La.pbe-nsp-van', 'Mn.pbe-sp-van', 'O.pbe-van_ak'):
        options += ['--pseudos', f'/usr/share/wannier90/pseudo/{name}.UPF']
    return runs.run('opf-LaMnO3', 'LaMnO3', 4, *options, *cases.antiferromagnet(runs, '4*0 4 4 -4 -4 12*0'))


def starts(runs: Runs) -> dict[str, Result]:
    results = {
        name: runs.run(f'opf-{name}', crystal, 4, '--num-excluded', num_excluded, *OPF_ALONE)
        for name, (crystal, num_excluded) in CRYSTALS.items()
    }
    chromia = runs.rerun(cases.chromia(runs), method='opf', plot_functions=False)
    return results | {'Cr2O3': chromia, 'LaMnO3': manganite(runs)}


def minimum(runs: Runs, start: Result) -> float:
    return runs.rerun(start, localizer='variational', convergence=1e-7).summary['spread']


def spreads(runs: Runs) -> None:
    """Table I. With collinear spin, a spread is the sum over both channels."""
    rows = []
    for name, start in starts(runs).items():
        summary = start.summary
        rows.append([name, summary['num_wann'], summary['lagrangian_spread'], summary['spread'], minimum(runs, start)])
    print_table(['Crystal', 'Functions', "The paper's OPF (Å²)", 'Refined (Å²)', 'Minimum (Å²)'], rows)


def penalty(runs: Runs) -> None:
    """Fig. 1: the excess over the minimum in %, for the paper's Lagrangian alone and after our steps on W."""
    rows = []
    for name, start in starts(runs).items():
        least, cells = minimum(runs, start), []
        for value in LAMBDAS:
            summary = (start if value == 1 else runs.rerun(start, opf_lambda=value)).summary
            cells.append(
                ' → '.join(f'{100 * (summary[key] / least - 1):.1f}' for key in ('lagrangian_spread', 'spread'))
            )
        rows.append([name, *cells])
    print_table(['Crystal', *(f'λ = {value:g}' for value in LAMBDAS)], rows)


if __name__ == '__main__':
    main(__doc__, spreads, penalty)
