"""How the cost grows: with the number of k-points, with the size of the cell, and on two cores.

python scaling.py WORK --pseudos FOLDER [kpoints] [atoms] [cores]

The wall times of `cores` mean something only on an idle machine.
"""

import argparse
import shutil
import sys
from pathlib import Path

import ase.io
from measure import CRYSTALS, Cost, measure, run_product


def kpoints(work: Path, *options: object) -> None:
    """Run the `bloch` job of silicon again by itself, on two meshes."""
    for size in (7, 15):
        folder = work / f'mesh-{size}'
        choices = ('--mesh', size, size, size, '--cores', 1, '--keep-workdir', '--localizer', 'none', '--max-tries', 1)
        run_product(CRYSTALS / 'Si.xsf', folder, *choices, *options)
        job = next(folder.rglob('kpoints.npy')).parent
        shutil.rmtree(job / 'result')
        cost = measure('bloch', [Path(sys.executable).with_name('aiida-scdm-job'), 'bloch'], job, Cost())
        outputs = sum(file.stat().st_size for file in (job / 'result').iterdir()) / 2**20
        print(f'{size**3} k-points: {cost}, outputs {outputs:.1f} MB', flush=True)


def atoms(work: Path, *options: object) -> None:
    """Run 16 silicon atoms, one of them moved along a bond so that the cell is primitive."""
    cell = ase.io.read(CRYSTALS / 'Si.xsf').repeat(2)
    cell.positions[0] += 0.03
    ase.io.write(work / 'Si16.xsf', cell)
    summary, cost = run_product(work / 'Si16.xsf', work / 'Si16', '--cores', 1, *options)
    print(f'16 atoms, mesh {summary["mesh"]}, {summary["num_wann"]} functions: {cost}; η₂ {summary["eta"]}', flush=True)


def cores(work: Path, *options: object) -> None:
    for name in ('Si', 'Cu'):
        one, two = (
            run_product(CRYSTALS / f'{name}.xsf', work / f'{name}-{n}', '--cores', n, *options)[1] for n in (1, 2)
        )
        print(
            f'{name}: {one.wall:.1f} s on one core, {two.wall:.1f} s on two, ratio {one.wall / two.wall:.2f}',
            flush=True,
        )


def main() -> None:
    parts = {part.__name__: part for part in (kpoints, atoms, cores)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('parts', nargs='*', default=list(parts))
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments = parser.parse_intermixed_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts:
        parts[name](arguments.work.resolve(), '--pseudos', arguments.pseudos.resolve())


if __name__ == '__main__':
    main()
