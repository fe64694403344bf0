"""Hybrid-functional bands of silicon from a coarse mesh, against pw.x on a finer one.

python hybrid.py WORK --pseudos FILE

pw.x has no band run for a hybrid functional, so the reference is a second scf. Both use the same mesh for exchange,
and so the same operator, up to the small change of the density.
"""

import argparse
from pathlib import Path

import numpy as np
import yaml
from measure import run_product

from aiida_scdm.bloch.mesh import mesh_indices, mesh_kpoints
from aiida_scdm.interpolation.distance import REACH, band_distance

COARSE, FINE = (6, 6, 6), (8, 8, 8)
SYSTEM = {'input_dft': 'HSE', 'nqx1': 2, 'nqx2': 2, 'nqx3': 2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    work.mkdir(parents=True)
    off_mesh = mesh_kpoints(FINE)[mesh_indices(mesh_kpoints(FINE), COARSE) < 0]
    np.savetxt(work / 'kpoints.txt', np.random.default_rng(0).permutation(off_mesh)[:40])
    # On the fine mesh, pw.x's estimate of its exchange error stalls at 6e-5 Ry.
    parameters = {'SYSTEM': SYSTEM, 'ELECTRONS': {'conv_thr': 7e-5}}
    (work / 'hse.yaml').write_text(yaml.safe_dump({'scf': {'pw': {'parameters': parameters}}}))
    options = ['--pseudos', arguments.pseudos.resolve(), '--ecutwfc', 16, '--cores', 1]
    options += ['--overrides', work / 'hse.yaml', '--kpoints', work / 'kpoints.txt']
    silicon = Path(__file__).with_name('crystals') / 'Si.xsf'
    summary, _ = run_product(silicon, work / 'coarse', '--mesh', *COARSE, '--tolerance', 15, *options)
    # On its own mesh, HT returns pw.x's eigenvalues.
    run_product(silicon, work / 'fine', '--mesh', *FINE, '--ht-only', *options)
    bands, reference = np.load(work / 'coarse/result/bands.npz'), np.load(work / 'fine/result/bands.npz')['ht']
    for kind in ('ht', 'wannier', 'tight_binding'):
        distance = band_distance(bands[kind], reference, summary['level'] + REACH)
        print(
            f'{kind}: η₂ {distance.rms:.1f} meV, η_max {distance.largest:.1f} meV; estimate {summary["eta"][kind]:.1f}'
        )


if __name__ == '__main__':
    main()
