"""Mustafa, Coh, Cohen & Louie, Phys. Rev. B 92, 165134 (2015): Table I and Fig. 1."""

import cases
from aiida import orm
from runs import Runs, main, print_table

from aiida_scdm.gauge.opf import optimize_projections
from aiida_scdm.gauge.orbitals import Orbitals
from aiida_scdm.gauge.spread import measure_spread

OPF_ALONE = ('--valence-only', '--method', 'opf', '--localizer', 'none')


def soft(*names: str) -> list[object]:
    """Return the options for Debian's ultrasoft and PAW files."""
    files = (word for name in names for word in ('--pseudos', f'/usr/share/wannier90/pseudo/{name}.UPF'))
    return [*files, '--ecutwfc', 28, '--ecutrho', 140]


CRYSTALS = {
    'Si': ['--ecutwfc', 24, '--num-excluded', 0],
    'GaAs': [*soft('Ga.pbe-dn-kjpaw_psl.0.2', 'As.pbe-n-kjpaw_psl.0.2'), '--num-excluded', 5, '--num-bands', 13],
    'SiO2': [*soft('Si.pbe-n-van', 'O.pbe-van_ak'), '--num-excluded', 0, '--num-bands', 20],
    'NaCl': ['--ecutwfc', 45, '--num-excluded', 0, '--num-bands', 12],
}
LAMBDAS = (0.1, 1.0, 2.0)


def starts(runs: Runs) -> dict[str, orm.WorkChainNode]:
    nodes = {name: runs.run(f'opf-{name}', name, 4, *options, *OPF_ALONE) for name, options in CRYSTALS.items()}
    return nodes | {'Cr2O3': runs.rerun(cases.chromia(runs), method='opf', plot_functions=False)}


def minimum(runs: Runs, node: orm.WorkChainNode) -> float:
    return runs.rerun(node, localizer='variational', convergence=1e-7).outputs.summary['spread']


def spreads(runs: Runs) -> None:
    """Table I."""
    rows = []
    for name, node in starts(runs).items():
        summary, least = node.outputs.summary, minimum(runs, node)
        rows.append([name, summary['num_wann'], summary['spread'], least, 100 * (summary['spread'] / least - 1)])
    print_table(['Crystal', 'Functions', 'OPF (Å²)', 'Minimum (Å²)', 'Excess (%)'], rows)


def spread_for(node: orm.WorkChainNode, penalty: float, **options: int) -> float:
    """The workchain has no setting for λ, so this calls the internal functions on the stored states."""
    states, count, total = node.outputs.bloch.get_record(), node.outputs.summary['num_wann'], 0.0
    for channel, projections in enumerate(states.projections):
        overlaps, places = states.overlaps(channel, count), states.positions[states.orbital_atoms]
        every = Orbitals(states.on_mesh(projections).conj().astype(complex), list(states.orbital_labels), places)
        kept = every.strongest(states.num_orbitals)
        orbitals = Orbitals(kept.projections[:, :count], kept.labels, kept.positions)
        result = optimize_projections(
            overlaps, orbitals, states.neighbours, states.mesh, states.cell, penalty=penalty, **options
        )
        total += measure_spread(overlaps, result.gauge, states.neighbours).total
    return total


def penalty(runs: Runs) -> None:
    """Fig. 1: the excess over the minimum in %, for the paper's Lagrangian alone and after our steps on W."""
    rows = []
    for name, node in starts(runs).items():
        least = minimum(runs, node)
        pairs = [(spread_for(node, own, refinements=0), spread_for(node, own)) for own in LAMBDAS]
        rows.append([name, *(' → '.join(f'{100 * (own / least - 1):.1f}' for own in pair) for pair in pairs)])
    print_table(['Crystal', *(f'λ = {own:g}' for own in LAMBDAS)], rows)


if __name__ == '__main__':
    main(__doc__, spreads, penalty)
