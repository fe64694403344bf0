"""The inverted gap of Bi₂Se₃: around Γ, the valence band is more of bismuth than the conduction band is.

python inversion.py WORK --pseudos FOLDER        other options go to `aiida-scdm run`
"""

import argparse
import os
from pathlib import Path

import numpy as np
from measure import run_product


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('work', type=Path)
    arguments, options = parser.parse_known_args()
    structure = Path(__file__).with_name('spin') / 'Bi2Se3.xsf'
    summary, cost = run_product(structure, arguments.work, '--spin', 'spin-orbit', '--protocol', 'fast', *options)
    print(f'mesh {summary["mesh"]}, {summary["num_wann"]} functions, η₂ against HT {summary["eta"]}, {cost}')

    os.environ['AIIDA_PATH'] = str(arguments.work.resolve())
    from aiida import load_profile, orm

    load_profile()
    states = orm.load_node(summary['uuid']).outputs.bloch.get_record()
    weights = np.abs(states.on_mesh(states.projections[0])) ** 2
    on_bismuth = np.tile(states.symbols[states.orbital_atoms] == 'Bi', 2)
    shares = weights[:, :, on_bismuth].sum(axis=2) / weights.sum(axis=2)
    edges = [states.num_valence - 1, states.num_valence]
    gaps = np.diff(states.energies[0][:, edges])[:, 0]
    inverted = np.flatnonzero(shares[:, edges[0]] > shares[:, edges[1]])
    print(f'At Γ: gap {gaps[0]:.2f} eV; share of Bi in the valence and conduction band {shares[0, edges].round(2)}')
    print(f'Elsewhere, on average: {shares[1:, edges].mean(axis=0).round(2)}. Inverted at the mesh points {inverted}')


if __name__ == '__main__':
    main()
