"""The Berry curvature of HT and of the Wannier models, against the Berry phase of pw.x's own states.

    python curvature.py WORK PSEUDOS RELATIVISTIC_PSEUDOS [CASE ...]
    python curvature.py WORK PSEUDOS RELATIVISTIC_PSEUDOS --choices N     three models of AlP on an N×N×N mesh

Runs of pw.x that are already in WORK are used again.
"""

import argparse
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io import read
from berry_phases import curvature_from_phases
from measure import CRYSTALS
from plain_pw import DEBIAN, scf_and_nscf

import aiida_scdm as scdm

NUM_POINTS = 4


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
    model = scdm.wannierize(states, max_tries=1)
    first = states.num_excluded
    occupied = slice(first, first + model.summary['num_filled'][0])
    reference = curvature_from_phases(nscf, work / 'squares', kpoints, occupied, axes)

    def error_of(kind: str) -> str:
        difference = model.berry_curvature(kpoints, kind)[:, axes] - reference
        return f'{np.linalg.norm(difference) / np.linalg.norm(reference):.1%}'

    size = np.linalg.norm(reference) / np.sqrt(NUM_POINTS)
    cells = ['×'.join(map(str, case.mesh)), str(case.system['ecutwfc']), f'{size:.2f}']
    return [*cells, error_of('ht'), error_of('wannier'), *reported_errors(model)]


def reported_errors(model: scdm.Model) -> list[str]:
    figures = model.summary['berry_curvature']
    return [f'{figures[name] / figures["size"]:.1%}' for name in ('difference', 'difference_without_fit')]


def compare_choices(case: Case, work: Path) -> None:
    """Print what the frozen window and the mesh do to the distance of the Wannier curvature from HT's."""
    print('| Mesh | Model | `difference` | `difference_without_fit` |\n' + '| --- ' * 4 + '|')
    scf_and_nscf(work, case.atoms, case.pseudos, case.mesh, case.num_bands, case.system)
    states = scdm.read_espresso(work / 'out', np.zeros((1, 3)))
    choices = {
        'the default': {},
        'frozen up to the conduction bands': {'frozen_max': float(states.level) - 0.1, 'num_wann': 8},
        '`--valence-only`': {'valence_only': True},
    }
    for name, settings in choices.items():
        model = scdm.wannierize(states, max_tries=1, **settings)
        print('|', ' | '.join(['×'.join(map(str, case.mesh)), name, *reported_errors(model)]), '|', flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ('work', 'pseudos', 'relativistic_pseudos'):
        parser.add_argument(name, type=Path)
    parser.add_argument('cases', nargs='*')
    parser.add_argument('--choices', type=int, metavar='N')
    arguments = parser.parse_args()
    cases = list_cases(arguments.pseudos.resolve(), arguments.relativistic_pseudos.resolve())
    warnings.simplefilter('ignore')
    if arguments.choices:
        size = arguments.choices
        compare_choices(replace(cases['AlP'], mesh=(size, size, size)), arguments.work / f'AlP-{size}')
        return
    print('| Crystal | Mesh | Cutoff (Ry) | Size (Å²) | `ht` | `wannier` ', end='')
    print('| `difference` | `difference_without_fit` |\n' + '| --- ' * 8 + '|')
    for name in arguments.cases or cases:
        print('|', ' | '.join([name, *measure_case(cases[name], arguments.work / name)]), '|', flush=True)


if __name__ == '__main__':
    main()
