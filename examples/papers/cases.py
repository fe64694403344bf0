"""The calculations that more than one paper needs. Their meshes are the papers'."""

import numpy as np
import yaml
from runs import Result, Runs

DEBIAN = '/usr/share/espresso/pseudo'
SILICON_MESHES, ALUMINIUM_MESHES = (4, 6, 8, 10, 12, 14), (6, 8, 10, 12, 14, 16)
# L, Γ, X, W and Γ of the fcc cells, with 10 points on each leg that avoid the meshes
PATH_STEPS = np.arange(0.047, 4, 0.1)
_CORNERS = np.array([[0.5, 0.5, 0.5], [0, 0, 0], [0.5, 0, 0.5], [0.5, 0.25, 0.75], [0, 0, 0]])
PATH = np.transpose([np.interp(PATH_STEPS, range(5), axis) for axis in _CORNERS.T])


def scdm_alone(num_wann: int, shape: str, mu: float, sigma: float) -> tuple[object, ...]:
    return '--num-wann', num_wann, '--window', shape, '--mu', mu, '--sigma', sigma, '--localizer', 'none'


def silicon(runs: Runs, mesh: int, mu: float | None = None) -> Result:
    """Eight functions from 16 bands: automatic, or by SCDM alone with this μ and σ = 2 eV."""
    name, model = (f'Si-{mesh}', ('--num-wann', 8)) if mu is None else (f'Si-{mesh}-{mu}', scdm_alone(8, 'erfc', mu, 2))
    return runs.run(name, 'Si', mesh, '--num-bands', 16, *model, *runs.validation('fcc', PATH))


def aluminium(runs: Runs, mesh: int) -> Result:
    options = ('--num-bands', 6, *scdm_alone(4, 'erfc', 8.42, 4))
    return runs.run(f'Al-{mesh}', 'Al', mesh, *options, *runs.validation('fcc', PATH))


def copper(runs: Runs) -> Result:
    return runs.run('Cu', 'Cu', 10, *scdm_alone(7, 'gaussian', 15.5, 4), *runs.validation('fcc', PATH))


def antiferromagnet(runs: Runs, moments: str, **system: str) -> tuple[object, ...]:
    """Return the options for the valence bands of a large magnetic cell, which pw.x converges loosely."""
    loose = {'scf': {'conv_thr': 1e-5}, 'nscf': {'diago_thr_init': 1e-6}}
    steps = {step: {'pw': {'parameters': {'SYSTEM': system, 'ELECTRONS': own}}} for step, own in loose.items()}
    (overrides := runs.work / 'magnet.yaml').write_text(yaml.safe_dump(steps))
    return '--overrides', overrides, '--moments', moments, '--valence-only', '--localizer', 'none'


def chromia(runs: Runs, **system: str) -> Result:
    """SCDM alone on the top six valence bands of each spin of Cr2O3. `system` goes into that namelist of pw.x."""
    options = ['--pseudos', f'{DEBIAN}/Cr.pbe-spn-kjpaw_psl.1.0.0.UPF', '--pseudos', f'{DEBIAN}/O.pbe-rrkjus.UPF']
    options += ['--ecutwfc', 35, '--ecutrho', 210, '--num-bands', 54, '--num-excluded', 40, '--plot-functions']
    name = '-'.join(['Cr2O3', *system.values()])
    return runs.run(name, 'Cr2O3', 6, *options, *antiferromagnet(runs, '3 -3 -3 3 6*0', **system))
