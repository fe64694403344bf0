"""Damle & Lin, Multiscale Model. Simul. 16, 1392 (2018): Figs. 3 to 6. SCDM alone, with plain interpolation."""

import shutil

import ase.geometry
import ase.io
import cases
import numpy as np
from matplotlib.figure import Figure
from runs import Result, Runs, main, print_table

# Along Γ, M, K and Γ. The last nine points lie around K.
GRAPHENE_STEPS = [*np.linspace(0, 3, 19), *np.linspace(1.9, 2, 5), *np.linspace(2, 2.05, 5)[1:]]
WHOLE, CONE = slice(19), slice(19, None)


def chromia(runs: Runs) -> None:
    """Fig. 3: the d orbitals of Cr2O3, with no guess. Their spread depends on the functional."""
    starts, rows = {'PBE': cases.chromia(runs), 'LDA': cases.chromia(runs, input_dft='pz')}, []
    for functional, start in starts.items():
        minimum = runs.rerun(start, localizer='variational', plot_functions=False)
        crystal = ase.io.read(start.folder / 'structure.xsf')
        for channel, spin in enumerate(('up', 'down')):
            centres = start.summary['centres'][channel]
            distances = ase.geometry.get_distances(centres, crystal.positions, crystal.cell, True)[1]
            atoms = ' '.join(f'{crystal.symbols[atom]}{atom + 1}' for atom in sorted(distances.argmin(axis=1)))
            spreads = (sum(result.summary['spreads'][channel]) for result in (start, minimum))
            rows.append([f'{functional}, {spin}', *spreads, atoms, distances.min(axis=1).max()])
    print_table(['Functional, spin', 'SCDM (Å²)', 'Minimum (Å²)', 'Nearest atoms', 'Farthest from its atom (Å)'], rows)
    shutil.copy(starts['PBE'].folder / 'functions_up.png', runs.work / 'papers-chromia.png')


def graphene_models(runs: Runs) -> dict[int, Result]:
    """Return SCDM's models by their number of functions, which the paper does not state."""
    corners = np.array([[0, 0, 0], [0.5, 0, 0], [1 / 3, 1 / 3, 0], [0, 0, 0]])
    path = np.transpose([np.interp(GRAPHENE_STEPS, range(4), axis) for axis in corners.T])
    options = ('--num-wann', 8, '--localizer', 'none', *runs.validation('hex', path))
    start = runs.run('graphene', 'graphene', (12, 12, 1), *options)
    return {count: runs.rerun(start, num_wann=count, mu=-2.5, sigma=4.0) for count in (6, 8, 10, 12)}


def dirac(runs: Runs) -> None:
    """Fig. 5(b): how well each model gives the two cones."""
    rows = []
    for count, result in graphene_models(runs).items():
        own, exact = result.plain_bands()[CONE, 3:5], result.bands['dft'][CONE, 3:5]
        rows.append([count, 1000 * np.abs(own - exact).max(), 1000 * np.ptp(own[4])])
    print_table(['Functions', 'Largest error (meV)', 'Gap at K (meV)'], rows)


def bands(runs: Runs) -> None:
    """Figs. 4 and 5: silicon, copper, and graphene with its Dirac point."""
    graphene = graphene_models(runs)[10]
    fcc = cases.PATH_STEPS, range(5), 'LΓXWΓ'
    panels = [
        ('Si', cases.silicon(runs, 10, mu=10), slice(None), fcc, (-13.5, 6)),
        ('Cu', cases.copper(runs), slice(None), fcc, (-6, 2)),
        ('Graphene', graphene, WHOLE, (GRAPHENE_STEPS[WHOLE], range(4), 'ΓMKΓ'), (-21, 4)),
        ('Dirac point', graphene, CONE, (range(9), [4], 'K'), (-0.6, 0.6)),
    ]
    figure, rows = Figure(figsize=(10, 3.2), layout='constrained'), []
    for axes, (name, result, part, (places, *ticks), limits) in zip(figure.subplots(1, 4), panels, strict=True):
        level = result.summary['level']
        exact, own = result.bands['dft'][part] - level, result.plain_bands()[part] - level
        axes.plot(places, exact, 'C3', linewidth=1)
        axes.plot(places, own, 'C0o', markersize=3, fillstyle='none')
        axes.set(title=name, ylim=limits)
        axes.set_xticks(*ticks)
        # Copper's model lacks some low bands, so each state is compared with the nearest of the model.
        errors = 1000 * np.abs(exact[:, :, None] - own[:, None]).min(axis=2)
        errors = errors[(exact > limits[0]) & (exact < (limits[1] if part is CONE else 0))]
        rows.append([name, level, errors.mean(), errors.max()])
    figure.axes[0].set_ylabel('Energy from the level (eV)')
    figure.savefig(runs.work / 'papers-scdm.png', dpi=100)
    print_table(['Bands', 'Level (eV)', 'Mean error (meV)', 'Largest (meV)'], rows)


def convergence(runs: Runs) -> None:
    """Fig. 6: the error of the occupied states against the mesh, for SCDM alone and after minimization."""
    valence = {'valence_only': True, 'num_wann': 4, 'localizer': 'none'}
    series = {
        'Si': {mesh: runs.rerun(cases.silicon(runs, mesh), **valence) for mesh in cases.SILICON_MESHES},
        'Al': {mesh: cases.aluminium(runs, mesh) for mesh in cases.ALUMINIUM_MESHES},
    }
    figure = Figure(figsize=(8, 3), layout='constrained')
    for axes, (name, results) in zip(figure.subplots(1, 2, sharey=True), series.items(), strict=True):
        minima = [runs.rerun(result, localizer='variational') for result in results.values()]
        for gauge, models, style in (('SCDM', results.values(), 'o-'), ('minimized', minima, 'x--')):
            errors = [result.plain_errors(result.summary['level']) for result in models]
            rows = [[mesh, own.mean(), own.max()] for mesh, own in zip(results, errors, strict=True)]
            print_table([f'{name}, {gauge}: mesh', 'Mean error (meV)', 'Largest (meV)'], rows)
            axes.set_prop_cycle(None)
            labels = [f'{gauge}, mean', f'{gauge}, largest']
            axes.semilogy(list(results), [row[1:] for row in rows], style, label=labels)
        axes.set(title=name, xlabel='k-points along each axis')
    figure.axes[0].set_ylabel('Error (meV)')
    figure.legend(handles=figure.axes[0].lines, loc='outside upper center', ncols=4)
    figure.savefig(runs.work / 'papers-convergence.png', dpi=100)


if __name__ == '__main__':
    main(__doc__, chromia, bands, dirac, convergence)
