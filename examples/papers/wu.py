"""Wu et al., "Hamiltonian Transformation for Band Structure Calculations": Figs. 4(c) and S3."""

import re

import cases
import numpy as np
from aiida import orm
from matplotlib.figure import Figure
from runs import Runs, main, print_table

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
    figure.legend(loc='outside upper center', ncols=3)
    figure.savefig(runs.work / 'papers-ht.png', dpi=110)


if __name__ == '__main__':
    main(__doc__, accuracy)
