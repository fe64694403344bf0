"""One crystal, written in several ways, must give one spread.

    python settings.py WORK --pseudos FOLDER [NAME ...]

The cutoffs are low and the mesh is coarse, since only the differences matter.
"""

import argparse
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import read, write
from measure import CRYSTALS, run_product

CUTOFFS = {'Si': 12, 'AlP': 14, 'graphene': 25}  # Ry


def settings(atoms):
    """Yield the name of each way to write the crystal, with its cell and Cartesian positions."""
    cell, positions, rng = atoms.cell.array, atoms.positions, np.random.default_rng(0)
    turned = atoms.copy()
    turned.rotate(37, (1, 2, 3), rotate_cell=True)
    yield 'as given', cell, positions
    yield 'rotated', turned.cell.array, turned.positions
    yield 'shifted', cell, positions + np.array([0.31, -0.47, 0.83])
    yield 'sheared', np.array([[1, 0, 0], [2, 1, 0], [0, 0, 1]]) @ cell, positions
    yield 'leaning', np.array([[1, 0, 0], [0, 1, 0], [1, -1, 1]]) @ cell, positions
    yield 'noise', cell + rng.normal(0, 1e-5, (3, 3)), positions + rng.normal(0, 1e-5, positions.shape)
    # The centre goes to the cell's corner, and the atoms to either side of its faces.
    fractional = (positions - positions.mean(axis=0)) @ np.linalg.inv(cell)
    yield 'boundary', cell, (fractional % 1 + np.outer(np.arange(len(positions)) % 2, [0, 0, -1])) @ cell


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('crystals', nargs='*', default=list(CUTOFFS))
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments = parser.parse_intermixed_args()
    arguments.work.mkdir(parents=True)
    for name in arguments.crystals:
        atoms, spreads = read(CRYSTALS / f'{name}.xsf'), []
        options = ['--pseudos', arguments.pseudos.resolve(), '--ecutwfc', CUTOFFS[name], '--protocol', 'fast']
        for setting, cell, positions in settings(atoms):
            folder = arguments.work / f'{name}-{setting}'
            file = folder.with_suffix('.xsf')
            write(file, Atoms(atoms.numbers, positions, cell=cell, pbc=True))
            summary, _ = run_product(file, folder, *options, '--cores', 1)
            spreads.append(summary['spread'])
            print(f'{name:9} {setting:9} {spreads[-1]:8.3f} Å² {spreads[-1] / spreads[0] - 1:+7.2%}', flush=True)


if __name__ == '__main__':
    main()
