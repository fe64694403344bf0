"""Five kinds of physics, each as a small scf and nscf of pw.x with its direct bands."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from espresso import DIAMOND, Case, fcc

ONE_ATOM = [(0, 0, 0)]
WATER = (np.array([(0, 0, 0), (0.757, 0.586, 0), (-0.757, 0.586, 0)]) / 7).tolist()
CASES = {
    'insulator': Case(fcc(5.431), DIAMOND, ['Si.pz-vbc.UPF'] * 2, (8, 8, 8), 15, 'ecutwfc=16'),
    'metal': Case(fcc(4.05), ONE_ATOM, ['Al.pz-vbc.UPF'], (10, 10, 10), 10, 'ecutwfc=16'),
    'magnet': Case(
        fcc(3.52),
        ONE_ATOM,
        ['Ni.pz-nd-rrkjus.UPF'],
        (8, 8, 8),
        12,
        'ecutwfc=22, ecutrho=140, nspin=2, starting_magnetization(1)=0.2',
    ),
    'spinor': Case(
        fcc(5.431), DIAMOND, ['Si.rel-pbe-rrkj.UPF'] * 2, (6, 6, 6), 28, 'ecutwfc=11, noncolin=.true., lspinorb=.true.'
    ),
    'molecule': Case(7 * np.eye(3), WATER, ['O.pz-rrkjus.UPF', *['H.pz-vbc.UPF'] * 2], (1, 1, 1), 10, 'ecutwfc=20'),
}
# Nickel's first try, with six functions, has two minima. Rounding decides which it finds, and one is 88 meV off.
CHOICES = {'magnet': {'num_wann': 7}, 'molecule': {'valence_only': True}}
# The scf only has to give some potential, so it is cheaper than the nscf.
SCF_MESH = (4, 4, 4)


@dataclass(frozen=True)
class Computed:
    save: Path
    kpoints: np.ndarray
    direct: np.ndarray  # pw.x's bands at the k-points: (channel, k-point, band)


def compute(case, folder):
    on_scf_mesh = Case(**vars(case) | {'mesh': tuple(np.minimum(case.mesh, SCF_MESH))})
    on_scf_mesh.pw(folder / 'nscf', 'scf')
    if case.mesh == (1, 1, 1):
        save = case.pw(folder / 'nscf', 'nscf')
        return Computed(save.folder, np.zeros((1, 3)), save.energies)
    shutil.copytree(folder / 'nscf', folder / 'bands')
    kpoints = np.random.default_rng(0).random((6, 3))
    direct = case.pw(folder / 'bands', 'bands', kpoints).energies
    return Computed(case.pw(folder / 'nscf', 'nscf').folder, kpoints, direct)
