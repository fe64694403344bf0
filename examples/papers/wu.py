"""Wu et al., "Hamiltonian Transformation for Band Structure Calculations": Figs. 4(c), 4(d) and S3."""

import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import ase.io
import cases
import numpy as np
from aiida import orm
from matplotlib.figure import Figure
from runs import Runs, crystal_file, main, print_table

from aiida_scdm.interpolation.distance import REACH, band_distance


def basis_size(node: orm.WorkChainNode) -> int:
    output = node.outputs.bloch.creator.outputs.retrieved.get_object_content('aiida.out')
    return int(re.findall(r'in a basis of (\d+)', output)[-1])


def accuracy(runs: Runs) -> None:
    """Fig. 4(c) has the mean error of silicon's lowest 8 bands, and Fig. S3 the size of the basis."""
    rows, kinds = [], ('plain', 'wannier', 'ht')
    for mesh in cases.SILICON_MESHES:
        node = cases.silicon(runs, mesh)
        exact, top = node.outputs.bands.dft.get_bands(), node.outputs.summary['level'] + REACH
        bands = [cases.plain_bands(node), *(node.outputs.bands[kind].get_bands() for kind in kinds[1:])]
        etas = [band_distance(own, exact, top).rms for own in bands]
        means = [1000 * np.abs(own[:, :8] - exact[:, :8]).mean() for own in bands]
        rows.append([f'{mesh}³', *etas, *means, basis_size(node)])
    print_table(['Mesh', *(f'{error} {kind}' for error in ('η₂', 'Mean') for kind in kinds), 'Basis'], rows)
    figure = Figure(figsize=(4.5, 3.2), layout='constrained')
    axes = figure.subplots()
    axes.semilogy(cases.SILICON_MESHES, [row[1:4] for row in rows], 'o-', label=['plain H(R)', 'transformed', 'HT'])
    axes.set(xlabel='k-points along each axis', ylabel='η₂ of silicon (meV)', xticks=cases.SILICON_MESHES)
    axes.legend()
    figure.savefig(runs.work / 'papers-ht.png', dpi=110)


def job_seconds(node: orm.WorkChainNode) -> float:
    """Run the `bloch` job again by itself, and return its CPU time."""
    folder = Path(node.outputs.bloch.creator.get_remote_workdir())
    shutil.rmtree(folder / 'result', ignore_errors=True)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    program = Path(sys.executable).with_name('aiida-scdm-job')
    subprocess.run([program, 'bloch'], cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def cost(runs: Runs) -> None:
    """Fig. 4(d): HT alone, against the number of k-points and then against the size of the cell."""
    np.savetxt(kpoints := runs.work / 'path.txt', cases.PATH)
    options = ('--ht-only', '--keep-cell', '--keep-workdir', '--ecutwfc', 10, '--kpoints', kpoints)
    for series in ([((1, 1, 1), mesh) for mesh in (8, 14)], [(n, 4) for n in ((2, 1, 1), (2, 2, 1))]):
        rows = []
        for repeats, mesh in series:
            cell = ase.io.read(crystal_file('Si')).repeat(repeats)
            ase.io.write(file := runs.work / f'Si{len(cell)}.xsf', cell)
            node = runs.run(f'ht-{file.stem}-{mesh}', file, mesh, *options, '--num-bands', 4 * len(cell) + 6)
            rows.append([len(cell), mesh**3, basis_size(node), job_seconds(node)])
        print_table(['Atoms', 'k-points', 'Basis', 'CPU (s)'], rows)
        sizes, seconds = np.log([(atoms * points, time) for atoms, points, _, time in rows]).T
        print(f'\nExponent: {np.diff(seconds)[-1] / np.diff(sizes)[-1]:.2f}')


if __name__ == '__main__':
    main(__doc__, accuracy, cost)
