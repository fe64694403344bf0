"""The cost and the errors of whole runs, against the floors and the fine scf that floor.py has computed.

    python below_floor.py WORK FLOORS FILE... --pseudos FOLDER [--spin collinear]

Options that this script does not know go to `aiida-scdm run`. Give their paths in full. A crystal that is in WORK
already, as from accuracy.py, is not run again. η₂ is in meV, and leaves out a shift that is common to all bands.
"""

import argparse
import json
import statistics
from pathlib import Path

import numpy as np
from accuracy import KINDS, describe_meshes, stored_megabytes
from measure import random_kpoints, run_product

from aiida_scdm.formats.structures.reader import read_structure
from aiida_scdm.model.distance import REACH, band_distance

_PW_STEPS = ('scf', 'nscf')


def shifted_distance(bands: np.ndarray, reference: np.ndarray, level: float) -> float:
    """Return η₂ less the mean difference. The axes are (channel, k-point, band), and `level` is that of `bands`."""
    count = min(bands.shape[2], reference.shape[2])
    judged = bands[..., :count] < level + REACH
    shift = (bands[..., :count] - reference[..., :count])[judged].mean()
    return band_distance(bands, reference + shift, level + REACH).rms


def errors_against(reference: np.ndarray, result: Path, summary: dict) -> dict[str, float]:
    """Return η₂ for each kind of bands in a result folder, on the k-points that it shares with the reference."""
    num_channels, num_points, _ = reference.shape
    reference = reference[..., summary['num_excluded'] :]
    errors = {}
    with np.load(result / 'bands.npz') as stored:
        for kind in {*KINDS, 'dft'} & set(stored):
            bands = stored[kind].reshape(num_channels, -1, stored[kind].shape[-1])
            count = min(num_points, bands.shape[1])
            errors[kind] = shifted_distance(bands[:, :count], reference[:, :count], summary['level'])
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('floors', type=Path)
    parser.add_argument('structures', type=Path, nargs='+')
    arguments, options = parser.parse_known_args()
    print('| Crystal | Meshes: scf, nscf, functions | Floor (s) | Run (s) | Of which pw.x | Run / floor ', end='')
    print("| `ht` | `wannier` | `tight_binding` | The scf's part | Stored (MB) |\n" + '| --- ' * 11 + '|')
    ratios = []
    for path in arguments.structures:
        folder = arguments.work.resolve() / path.stem
        if not folder.exists():
            folder.mkdir(parents=True)
            np.savetxt(folder / 'kpoints.txt', random_kpoints(read_structure(path)))
            run_product(path, folder, '--kpoints', 'kpoints.txt', '--cores', 1, *options)
        summary = json.loads((folder / 'result' / 'summary.json').read_text())
        seconds = json.loads((folder / 'cost.json').read_text())
        seconds.pop('validate', None)
        total = sum(seconds.values())
        floor = sum(json.loads((arguments.floors / path.stem / 'floor.json').read_text()).values())
        ratios.append(total / floor)
        errors = errors_against(np.load(arguments.floors / path.stem / 'reference.npy'), folder / 'result', summary)
        cells = [
            path.stem.partition('_')[0],
            describe_meshes(summary),
            *(f'{value:.0f}' for value in (floor, total, sum(seconds[step] for step in _PW_STEPS))),
            f'{ratios[-1]:.2f}',
            *(f'{errors[kind]:.2f}' if kind in errors else '' for kind in (*KINDS, 'dft')),
            f'{stored_megabytes(folder):.0f}',
        ]
        print('|', ' | '.join(cells), '|', flush=True)
    print(f'Geometric mean of run / floor: {statistics.geometric_mean(ratios):.2f}')


if __name__ == '__main__':
    main()
