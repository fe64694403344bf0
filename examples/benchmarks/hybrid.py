"""Hybrid-functional bands of silicon from a coarse mesh, against pw.x on a mesh twice as fine.

python hybrid.py WORK --pseudos FILE

pw.x has no band run for a hybrid functional, so the reference is a second scf, with the same mesh for exchange. Its
density is not quite that of the first. So a third run interpolates the reference's own eigenvalues from the coarse
points, with PBE's states, as one would those of GW.
"""

import argparse
from pathlib import Path

import numpy as np
import yaml
from measure import CRYSTALS, run_product

from aiida_scdm.formats.wannier90.matrices import write_eig
from aiida_scdm.kspace.mesh import mesh_indices, mesh_kpoints
from aiida_scdm.model.distance import REACH, band_distance

COARSE, FINE = (6, 6, 6), (12, 12, 12)
NUM_POINTS = 40
# On a fine mesh, pw.x's estimate of its exchange error stalls at 6e-5 Ry.
HSE = {'SYSTEM': {'input_dft': 'HSE', 'nqx1': 2, 'nqx2': 2, 'nqx3': 2}, 'ELECTRONS': {'conv_thr': 1e-4}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    work.mkdir(parents=True)
    between = np.random.default_rng(0).permutation(mesh_kpoints(FINE)[mesh_indices(mesh_kpoints(FINE), COARSE) < 0])
    np.savetxt(work / 'kpoints.txt', np.vstack([between[:NUM_POINTS], mesh_kpoints(COARSE)]))
    (work / 'hse.yaml').write_text(yaml.safe_dump({'scf': {'pw': {'parameters': HSE}}}))
    common = ['--pseudos', arguments.pseudos.resolve(), '--ecutwfc', 20, '--cores', 1]

    def run(name: str, *options: object) -> tuple[dict, dict[str, np.ndarray]]:
        silicon = CRYSTALS / 'Si.xsf'
        summary, _ = run_product(silicon, work / name, '--kpoints', work / 'kpoints.txt', *common, *options)
        return summary, np.load(work / name / 'result/bands.npz')

    # On its own mesh, HT returns pw.x's eigenvalues.
    fine, reference = run('fine', '--mesh', *FINE, '--ht-only', '--overrides', work / 'hse.yaml')
    write_eig(work / 'hse.eig', reference['ht'][NUM_POINTS:])

    def eta(bands: np.ndarray, points: slice) -> float:
        return band_distance(bands[points], reference['ht'][points], fine['level'] + REACH).rms

    routes = {'scf': ('--overrides', work / 'hse.yaml'), 'eigenvalues': ('--eigenvalues', work / 'hse.eig')}
    for name, options in routes.items():
        summary, bands = run(name, '--mesh', *COARSE, '--max-tries', 1, *options)
        print(f'{name}: on the coarse mesh, η₂ {eta(bands["ht"], slice(NUM_POINTS, None)):.1f} meV. Off it:')
        for kind, estimate in {'ht': summary['ht_error'], **summary['eta_zone']}.items():
            print(f'  {kind}: {eta(bands[kind], slice(NUM_POINTS)):.1f} meV, estimated as {estimate:.1f}')


if __name__ == '__main__':
    main()
