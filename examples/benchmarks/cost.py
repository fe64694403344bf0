"""CPU time and peak memory of `aiida-scdm run` and of the standard chain, on one core, in one run.

python cost.py WORK --pseudos FOLDER [NAME ...]        the default names are Si Al AlP graphene Cu
"""

import argparse
import shutil
import statistics
import time
from pathlib import Path

from chain import Chain
from measure import run_product
from threadpoolctl import threadpool_limits

from aiida_scdm.bloch.spectrum import Spectrum
from aiida_scdm.formats.pw_save import read_pw_save
from aiida_scdm.jobs.bloch import BlochJob


def time_overlaps(chain: Chain) -> float:
    """Return our CPU time for the overlaps of the chain's own full mesh, which gains nothing from symmetry."""
    start = time.process_time()
    with threadpool_limits(1):
        save = read_pw_save(chain.folder / 'aiida.save')
        job = BlochJob(save, tuple(chain.mesh), Spectrum(0.0, chain.num_excluded, 0, 1), save.energies)
        job.with_overlaps(job.energies_only())
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('names', nargs='*', default=['Si', 'Al', 'AlP', 'graphene', 'Cu'])
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments, ratios = parser.parse_intermixed_args(), []
    for name in arguments.names:
        structure, folder = Path(__file__).with_name('crystals') / f'{name}.xsf', arguments.work / name
        summary, ours = run_product(
            structure, folder / 'product', '--pseudos', arguments.pseudos.resolve(), '--cores', 1
        )
        chain = Chain(structure, arguments.pseudos, summary['mesh'], summary['num_excluded'], folder / 'chain')
        theirs, floor = chain.run()
        ratios.append(theirs.total / ours.total)
        print(f'{name}\n  aiida-scdm      {ours}\n  standard chain  {theirs}')
        print(
            f'  chain / aiida-scdm {ratios[-1]:.1f}, aiida-scdm / floor {ours.total / floor:.1f} (floor {floor:.1f} s)'
        )
        slow, fast = chain.overlaps_alone(), time_overlaps(chain)
        print(f'  overlaps: pw2wannier90.x {slow:.2f} s, ours {fast:.2f} s, ratio {slow / fast:.1f}', flush=True)
        shutil.rmtree(chain.folder / 'aiida.save')
    print(f'Geometric mean of chain / aiida-scdm: {statistics.geometric_mean(ratios):.1f}')


if __name__ == '__main__':
    main()
