"""The calculations that more than one paper needs."""

import numpy as np
from aiida import orm
from runs import Runs

DEBIAN = '/usr/share/espresso/pseudo'
SILICON_MESHES, ALUMINIUM_MESHES = (4, 6, 8), (6, 8, 10)
# L, Γ, X, W and Γ of the fcc cells, with 10 points on each leg that avoid the meshes
_CORNERS = np.array([[0.5, 0.5, 0.5], [0, 0, 0], [0.5, 0, 0.5], [0.5, 0.25, 0.75], [0, 0, 0]])
PATH = np.transpose([np.interp(np.arange(0.047, 4, 0.1), range(5), axis) for axis in _CORNERS.T])


def silicon(runs: Runs, mesh: int) -> orm.WorkChainNode:
    """Eight functions from 16 bands. The windows are automatic."""
    options = ('--ecutwfc', 24, '--num-bands', 16, '--num-wann', 8)
    return runs.run(f'Si-{mesh}', 'Si', mesh, *options, *runs.validation('fcc', PATH))


def aluminium(runs: Runs, mesh: int) -> orm.WorkChainNode:
    """SCDM alone, with the window of both papers by Damle and Lin."""
    options = ('--num-bands', 6, '--num-wann', 4, '--window', 'erfc', '--mu', 8.42, '--sigma', 4, '--localizer', 'none')
    return runs.run(f'Al-{mesh}', 'Al', mesh, *options, *runs.validation('fcc', PATH))


def copper(runs: Runs) -> orm.WorkChainNode:
    """SCDM alone, with a Gaussian window on the d bands."""
    options = ('--num-wann', 7, '--window', 'gaussian', '--mu', 15.5, '--sigma', 4, '--localizer', 'none')
    return runs.run('Cu', 'Cu', 8, '--ecutwfc', 50, *options, *runs.validation('fcc', PATH))


def chromia(runs: Runs) -> orm.WorkChainNode:
    """SCDM alone on the top six valence bands of each spin of antiferromagnetic Cr2O3."""
    (overrides := runs.work / 'magnet.yaml').write_text(
        'scf: {pw: {parameters: {ELECTRONS: {conv_thr: 1.0e-5, mixing_beta: 0.4}}}}\n'
        'nscf: {pw: {parameters: {ELECTRONS: {diago_thr_init: 1.0e-6}}}}\n'
    )
    return runs.run(
        'Cr2O3',
        'Cr2O3',
        3,
        *('--pseudos', f'{DEBIAN}/Cr.pbe-spn-kjpaw_psl.1.0.0.UPF', '--pseudos', f'{DEBIAN}/O.pbe-rrkjus.UPF'),
        *('--ecutwfc', 35, '--ecutrho', 210, '--overrides', overrides, '--moments', '3 -3 -3 3 6*0'),
        *('--num-bands', 54, '--num-excluded', 40, '--valence-only', '--localizer', 'none', '--plot-functions'),
        '--keep-workdir',
    )


def plain_bands(node: orm.WorkChainNode) -> np.ndarray:
    """Return the bands of plain Wannier interpolation, as in the papers: no transform and no refinement."""
    return node.outputs.unrefined_model.get_models()[0].bands(node.outputs.bands.dft.get_kpoints())


def plain_errors(node: orm.WorkChainNode, top: float = np.inf, count: int | None = None) -> np.ndarray:
    """Return |plain − pw.x| in meV, for the states of the lowest `count` bands that lie below `top`."""
    bands = plain_bands(node)[:, :count]
    exact = node.outputs.bands.dft.get_bands()[:, : bands.shape[1]]
    return 1000 * np.abs(bands - exact)[exact <= top]
