"""The Berry curvature of HT and of the Wannier models, against the Berry phase of pw.x's own states.

    python curvature.py WORK PSEUDOS RELATIVISTIC_PSEUDOS [CASE ...]

Runs of pw.x that are already in WORK are used again.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io import read
from berry_phases import curvature_from_phases
from measure import CRYSTALS
from plain_pw import DEBIAN, scf_and_nscf

import aiida_scdm as scdm

NUM_POINTS = 6
MODELS = ({}, {'valence_only': True})


@dataclass(frozen=True)
class Case:
    atoms: Atoms
    pseudos: dict[str, Path]
    mesh: tuple[int, int, int]
    num_bands: int
    system: dict


def list_cases(scalar: Path, relativistic: Path) -> dict[str, Case]:
    def table(folder: Path, *elements: str) -> dict[str, Path]:
        return {element: folder / f'{element}.upf' for element in elements}

    def debian(kind: str) -> dict[str, Path]:
        return {element: DEBIAN / f'{element}.pbe-n-{kind}_psl.1.0.0.UPF' for element in 'BN'}

    layer = read(CRYSTALS / 'hBN.xsf')
    augmented = {'ecutwfc': 40, 'ecutrho': 200}
    spinors = {'ecutwfc': 36, 'noncolin': True, 'lspinorb': True}
    return {
        'AlP': Case(read(CRYSTALS / 'AlP.xsf'), table(scalar, 'Al', 'P'), (10, 10, 10), 15, {'ecutwfc': 30}),
        'hBN': Case(layer, table(scalar, 'B', 'N'), (15, 15, 1), 18, {'ecutwfc': 50}),
        'MoS2-spin-orbit': Case(read(CRYSTALS / 'MoS2.xsf'), table(relativistic, 'Mo', 'S'), (12, 12, 1), 60, spinors),
        'hBN-ultrasoft': Case(layer, debian('rrkjus'), (15, 15, 1), 18, augmented),
        'cBN-PAW': Case(bulk('BN', 'zincblende', a=3.615), debian('kjpaw'), (12, 12, 12), 15, augmented),
    }


def measure_case(case: Case, work: Path) -> list[str]:
    """Return the cells of one row."""
    nscf = scf_and_nscf(work, case.atoms, case.pseudos, case.mesh, case.num_bands, case.system)
    is_periodic = np.array(case.mesh) > 1
    kpoints = np.random.default_rng(0).random((NUM_POINTS, 3)) * is_periodic
    axes = [0, 1, 2]
    if not is_periodic.all():
        axes = [2]
    states = scdm.read_espresso(work / 'out', kpoints)
    models = [scdm.wannierize(states, max_tries=1, **settings) for settings in MODELS]
    first = states.num_excluded
    occupied = slice(first, first + models[0].summary['num_filled'][0])
    reference = curvature_from_phases(nscf, work / 'squares', kpoints, occupied, axes)

    def error_of(model: scdm.Model, kind: str) -> str:
        difference = model.berry_curvature(kpoints, kind)[:, axes] - reference
        return f'{np.linalg.norm(difference) / np.linalg.norm(reference):.1%}'

    size = np.linalg.norm(reference) / np.sqrt(NUM_POINTS)
    cells = ['×'.join(map(str, case.mesh)), str(case.system['ecutwfc']), f'{size:.2f}', error_of(models[0], 'ht')]
    for model in models:
        figures = model.summary['berry_curvature']
        reported = [figures[name] / figures['size'] for name in figures if name != 'size']
        cells += [error_of(model, 'wannier'), ', '.join(f'{value:.1%}' for value in reported)]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ('work', 'pseudos', 'relativistic_pseudos'):
        parser.add_argument(name, type=Path)
    parser.add_argument('cases', nargs='*')
    arguments = parser.parse_args()
    cases = list_cases(arguments.pseudos.resolve(), arguments.relativistic_pseudos.resolve())
    warnings.simplefilter('ignore')
    print('| Crystal | Mesh | Cutoff (Ry) | Size (Å²) | `ht` | `wannier` | Its summary ', end='')
    print('| `wannier`, valence only | Its summary |\n' + '| --- ' * 9 + '|')
    for name in arguments.cases or cases:
        print('|', ' | '.join([name, *measure_case(cases[name], arguments.work / name)]), '|', flush=True)


if __name__ == '__main__':
    main()
