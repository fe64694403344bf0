"""Damle & Lin, Multiscale Model. Simul. 16, 1392 (2018): Figs. 3 to 6. SCDM alone, with plain interpolation."""

import shutil

import ase.geometry
import ase.io
import cases
import numpy as np
from matplotlib.figure import Figure
from runs import Runs, main, print_table


def chromia(runs: Runs) -> None:
    """Fig. 3: the d orbitals of Cr2O3, with no guess."""
    node = cases.chromia(runs)
    start, minimum = node.outputs.summary, runs.rerun(node, localizer='variational', plot_functions=False)
    crystal, rows = ase.io.read(runs.work / 'Cr2O3' / 'structure.xsf'), []
    for channel, spin in enumerate(('up', 'down')):
        distances = ase.geometry.get_distances(start['centres'][channel], crystal.positions, crystal.cell, True)[1]
        atoms = ' '.join(f'{crystal.symbols[atom]}{atom + 1}' for atom in sorted(distances.argmin(axis=1)))
        spreads = (sum(own['spreads'][channel]) for own in (start, minimum.outputs.summary))
        rows.append([spin, *spreads, atoms, distances.min(axis=1).max()])
    print_table(['Spin', 'SCDM (Å²)', 'Minimum (Å²)', 'Nearest atoms', 'Farthest from its atom (Å)'], rows)
    shutil.copy(runs.work / 'Cr2O3' / 'functions_up.png', runs.work / 'papers-chromia.png')


def bands(runs: Runs) -> None:
    """Figs. 4 and 5: silicon, copper, and graphene with its Dirac point."""
    silicon = runs.rerun(cases.silicon(runs, 8), localizer='none', window='erfc', mu=10.0, sigma=2.0)
    corners = np.array([[0, 0, 0], [0.5, 0, 0], [1 / 3, 1 / 3, 0], [0, 0, 0]])  # Γ, M, K, Γ
    steps = [*np.linspace(0, 3, 19), *np.linspace(1.9, 2, 5), *np.linspace(2, 2.05, 5)[1:]]
    path = np.transpose([np.interp(steps, range(4), axis) for axis in corners.T])
    window = ('--num-wann', 8, '--window', 'erfc', '--mu', -2.5, '--sigma', 4, '--localizer', 'none')
    given = runs.run('graphene', 'graphene', (12, 12, 1), '--ecutwfc', 40, *window, *runs.validation('hex', path))
    graphene = runs.rerun(given, window=None, mu=None, sigma=None)  # the fitted window
    for name, node in (("The paper's window", given), ('The fitted window', graphene)):
        cone = cases.plain_bands(node)[19:, 3:5]
        error = np.abs(cone - node.outputs.bands.dft.get_bands()[19:, 3:5]).max()
        print(f'{name}: gap at K {1000 * np.ptp(cone[4]):.3f} meV, largest error near K {1000 * error:.1f} meV')
    fcc = np.arange(0.047, 4, 0.1), range(5), 'LΓXWΓ'
    panels = [
        ('Si', silicon, slice(None), fcc, (-13.5, 6)),
        ('Cu', cases.copper(runs), slice(None), fcc, (-6, 2)),
        ('Graphene', graphene, slice(19), (steps[:19], range(4), 'ΓMKΓ'), (-21, 4)),
        ('Dirac point', graphene, slice(19, None), (range(9), [4], 'K'), (-0.6, 0.6)),
    ]
    figure, rows = Figure(figsize=(10, 3.2), layout='constrained'), []
    for axes, (name, node, part, (places, *ticks), limits) in zip(figure.subplots(1, 4), panels, strict=True):
        level = node.outputs.summary['level']
        exact, own = node.outputs.bands.dft.get_bands()[part] - level, cases.plain_bands(node)[part] - level
        axes.plot(places, exact, 'C3', linewidth=1)
        axes.plot(places, own, 'C0o', markersize=3, fillstyle='none')
        axes.set(title=name, ylim=limits)
        axes.set_xticks(*ticks)
        # Copper's model lacks some low bands, so each state is compared with the nearest of the model.
        errors = 1000 * np.abs(exact[:, :, None] - own[:, None]).min(axis=2)
        errors = errors[(exact > limits[0]) & (exact < (limits[1] if name == 'Dirac point' else 0))]
        rows.append([name, level, errors.mean(), errors.max()])
    figure.axes[0].set_ylabel('Energy from the level (eV)')
    figure.savefig(runs.work / 'papers-scdm.png', dpi=100)
    print_table(['Bands', 'Level (eV)', 'Mean error (meV)', 'Largest (meV)'], rows)


def convergence(runs: Runs) -> None:
    """Fig. 6: the error of the occupied states against the mesh."""
    errors = {}
    for mesh in cases.SILICON_MESHES:
        node = runs.rerun(cases.silicon(runs, mesh), valence_only=True, num_wann=4, localizer='none')
        errors['Si', f'{mesh}³'] = cases.plain_errors(node)
    for mesh in cases.ALUMINIUM_MESHES:
        node = cases.aluminium(runs, mesh)
        errors['Al', f'{mesh}³'] = cases.plain_errors(node, node.outputs.summary['level'])
    rows = ([*case, own.mean(), own.max()] for case, own in errors.items())
    print_table(['Crystal', 'Mesh', 'Mean error (meV)', 'Largest (meV)'], rows)


if __name__ == '__main__':
    main(__doc__, chromia, bands, convergence)
