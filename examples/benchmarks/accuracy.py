"""η₂ against pw.x on 40 random k-points, with the cost and the storage of each run.

    python accuracy.py WORK --pseudos FOLDER                       the 20 crystals in crystals/
    python accuracy.py WORK spin/Fe.xsf --pseudos FOLDER --spin collinear

Options that this script does not know go to `aiida-scdm run`. Give their paths in full.
"""

import argparse
from pathlib import Path

import numpy as np
from measure import CRYSTALS, random_kpoints, run_product

from aiida_scdm.formats.structures.reader import read_structure

KINDS = ('ht', 'wannier', 'tight_binding')


def stored_megabytes(folder: Path) -> float:
    """Return the size of the profile's database and repository."""
    files = (file for file in (folder / '.aiida' / 'repository').rglob('*') if file.is_file())
    return sum(file.stat().st_size for file in files) / 1e6


def describe_meshes(summary: dict) -> str:
    """Return the meshes of the scf, the nscf and the functions, such as '7³, 6³, 12×12×9'."""
    names = []
    for key in ('scf_mesh', 'nscf_mesh', 'mesh'):
        mesh = summary[key]
        if len(set(mesh)) == 1:
            names.append(f'{mesh[0]}³')
        else:
            names.append('×'.join(map(str, mesh)))
    return ', '.join(names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('structures', type=Path, nargs='*')
    parser.add_argument('--points', type=int, default=40, help='how many of the random k-points to use')
    arguments, options = parser.parse_known_args()
    print('| Crystal | Meshes: scf, nscf, functions | Functions | Tries | Spread (Å²) | `ht` | `wannier` ', end='')
    print('| `tight_binding` | Estimates of the three | CPU (s) | Memory (MB) | Stored (MB) |\n' + '| --- ' * 12 + '|')
    figures = []
    for path in arguments.structures or sorted(CRYSTALS.iterdir()):
        folder, crystal = arguments.work.resolve() / path.stem, read_structure(path)
        folder.mkdir(parents=True)
        np.savetxt(folder / 'kpoints.txt', random_kpoints(crystal)[: arguments.points])
        summary, cost = run_product(path, folder, '--validate', '--kpoints', 'kpoints.txt', '--cores', 1, *options)
        (folder / 'cost.txt').write_text(f'{cost}\n')
        errors = [summary['eta'][kind] for kind in KINDS]
        figures.append([*errors, cost.total - cost.seconds['validate'], cost.megabytes, stored_megabytes(folder)])
        cells = [
            path.stem + (' (flagged)' if summary['flagged'] else ''),
            describe_meshes(summary),
            summary['num_wann'],
            len(summary['tries']),
            f'{summary["spread"]:.1f}',
            *(f'{error:.2f}' for error in errors),
            ', '.join(f'{summary["eta_estimate"][kind]:.2f}' for kind in KINDS),
            *(f'{value:.0f}' for value in figures[-1][3:]),
        ]
        print('|', ' | '.join(map(str, cells)), '|', flush=True)
    for name, values in (('Median', np.median(figures, axis=0)), ('Largest', np.max(figures, axis=0))):
        print('| **{}** | | | | | {:.2f} | {:.2f} | {:.2f} | | {:.0f} | {:.0f} | {:.0f} |'.format(name, *values))


if __name__ == '__main__':
    main()
