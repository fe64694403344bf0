"""Compare `aiida-scdm wannierize` with `wannier90.x` on the silicon and aluminium of Damle, Levitt & Lin (2019).

    python localizer.py WORK --pseudos FOLDER

Both programs start from the same SCDM projections, converge to 1e-10 Å² on one thread, and write the same files. Times
are CPU seconds of the whole process.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

from chain import Chain
from measure import COMMAND, Cost, measure

from aiida_scdm import read_wannier90
from aiida_scdm.bloch.window import Window

# The functions, the bands, SCDM's window and the top of the frozen window
CASES = {'Si': (8, 16, Window('erfc', 11, 2), 12), 'Al': (4, 6, Window('erfc', 8.42, 4), 11.6)}
KEYWORDS = """num_iter = 20000
conv_tol = 1e-10
dis_num_iter = 20000
dis_conv_tol = 1e-10
num_print_cycles = 1000
write_tb = true
write_u_matrices = true
write_xyz = true
"""


def compare(name: str, folder: Path, pseudos: Path) -> float:
    """Print one crystal's row, and return Wannier90's CPU time over ours."""
    num_wann, num_bands, window, frozen_max = CASES[name]
    chain, theirs = Chain(name, pseudos, [8, 8, 8], 0, folder), Cost()
    chain.nscf(num_bands, chain.scf())
    chain.write_win(num_wann, num_bands, f'{KEYWORDS}dis_froz_max = {frozen_max}\n')
    chain.matrices(window, Cost())
    spread = chain.wannier90(theirs)
    ours = measure('wannierize', [COMMAND, 'wannierize', 'w', '--json'], folder, Cost())
    summary = json.loads((folder / 'wannierize.log').read_text().partition('\n')[0])
    start = time.process_time()
    read_wannier90(folder / 'w')
    print(
        f'| {name} | {spread:.3f} Å², {theirs.total:.1f} s | {summary["spread"]:.3f} Å², {ours.total:.1f} s '
        f'| {time.process_time() - start:.1f} s | {theirs.total / ours.total:.0f} |'
    )
    return theirs.total / ours.total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments = parser.parse_args()
    print('| Crystal | `wannier90.x` | `wannierize` | Of which reading | Ratio |\n' + '| --- ' * 5 + '|')
    ratios = [compare(name, arguments.work / name, arguments.pseudos) for name in CASES]
    print(f'Geometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}')


if __name__ == '__main__':
    main()
