"""Compare `aiida-scdm wannierize` with `wannier90.x` on the silicon and aluminium of Damle, Levitt & Lin (2019).

    python localizer.py WORK --pseudos FOLDER

The folder holds PseudoDojo's Si.upf and Al.upf. The matrices are computed once, in WORK. Both programs start from the
same SCDM projections, converge to 1e-10 Å² on one thread, and write the same files. Times are CPU seconds of the
whole process.
"""

import argparse
import json
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from aiida_scdm.bloch.mesh import mesh_kpoints
from aiida_scdm.formats.wannier90.matrices import read_amn, read_eig, read_mmn
from aiida_scdm.formats.wannier90.win import read_win

MESH = (8, 8, 8)
ONE_THREAD = {**os.environ, 'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1'}


@dataclass(frozen=True)
class Case:
    element: str
    lattice_constant: float  # of the face-centred cube, Å
    sites: tuple[float, ...]  # along its diagonal
    cutoff: float  # Ry
    num_bands: int
    num_wann: int
    mu: float
    sigma: float
    frozen_max: float


CASES = (Case('Si', 5.431, (0, 0.25), 24, 16, 8, 11, 2, 12), Case('Al', 4.05, (0,), 32, 6, 4, 8.42, 4, 11.6))


def timed(folder, *command, stdin=''):
    """Return a command's CPU seconds and its output."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(command, cwd=folder, input=stdin, env=ONE_THREAD, text=True, capture_output=True)
    if done.returncode:
        sys.exit(f'{command[0]} failed in {folder}:\n{done.stdout[-1000:]}{done.stderr[-1000:]}')
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stdout


def compute_matrices(case, pseudos, folder):
    half = case.lattice_constant / 2
    cell = f'0 {half} {half}\n{half} 0 {half}\n{half} {half} 0\n'
    atoms = ''.join(f'{case.element} {site} {site} {site}\n' for site in case.sites)
    kpoints = [' '.join(map(str, point)) for point in mesh_kpoints(MESH)]
    mesh = ' '.join(map(str, MESH))
    (folder / 'seed.win').write_text(
        f'num_bands = {case.num_bands}\nnum_wann = {case.num_wann}\ndis_froz_max = {case.frozen_max}\n'
        'auto_projections = true\nnum_iter = 20000\nconv_tol = 1e-10\nconv_window = 3\n'
        'dis_num_iter = 20000\ndis_conv_tol = 1e-10\nnum_print_cycles = 1000\n'
        f'write_hr = true\nwrite_tb = true\nwrite_u_matrices = true\nwrite_xyz = true\nmp_grid = {mesh}\n'
        f'begin unit_cell_cart\n{cell}end unit_cell_cart\nbegin atoms_frac\n{atoms}end atoms_frac\n'
        'begin kpoints\n' + '\n'.join(kpoints) + '\nend kpoints\n'
    )
    full_mesh = f'crystal\n{len(kpoints)}\n' + ''.join(f'{point} 1\n' for point in kpoints)
    for calculation, cards in (('scf', f'automatic\n{mesh} 0 0 0\n'), ('bands', full_mesh)):
        timed(
            folder,
            'pw.x',
            stdin=f"&control\ncalculation='{calculation}', outdir='out', pseudo_dir='{pseudos}'\n/\n"
            f'&system\nibrav=0, nat={len(case.sites)}, ntyp=1, ecutwfc={case.cutoff}, nbnd={case.num_bands}\n'
            "occupations='smearing', smearing='cold', degauss=0.02\n/\n"
            '&electrons\nconv_thr=1e-8, diago_full_acc=.true.\n/\n'
            f'ATOMIC_SPECIES\n{case.element} 1 {case.element}.upf\nCELL_PARAMETERS angstrom\n{cell}'
            f'ATOMIC_POSITIONS crystal\n{atoms}K_POINTS {cards}',
        )
    timed(folder, 'wannier90.x', '-pp', 'seed')
    timed(
        folder,
        'pw2wannier90.x',
        stdin="&inputpp\noutdir='out', prefix='pwscf', seedname='seed', scdm_proj=.true., scdm_entanglement='erfc'\n"
        f'scdm_mu={case.mu}, scdm_sigma={case.sigma}\n/\n',
    )


def reading_time(folder):
    before = time.process_time()
    win = read_win(folder / 'seed.win')
    read_mmn(folder / 'seed.mmn', win)
    read_amn(folder / 'seed.amn', win)
    read_eig(folder / 'seed.eig', len(win.kpoints))
    return time.process_time() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('work', type=Path)
    parser.add_argument('--pseudos', type=Path, required=True)
    arguments = parser.parse_args()
    print('| Crystal | Start, Å² | Wannier90, Å² | Ours, Å² | Steps | Wannier90, s | Ours, s | Reading, s | Ratio |')
    print('| --- ' * 9 + '|')
    ratios = []
    for case in CASES:
        folder = arguments.work / case.element
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / 'seed.eig').exists():
            compute_matrices(case, arguments.pseudos.resolve(), folder)
        their_time, _ = timed(folder, 'wannier90.x', 'seed')
        their_spread = float(re.findall(r'Omega Total\s*=\s*(\S+)', (folder / 'seed.wout').read_text())[-1])
        our_time, output = timed(folder, Path(sys.executable).with_name('aiida-scdm'), 'wannierize', 'seed', '--json')
        ours = json.loads(output)
        ratios.append(their_time / our_time)
        print(
            f'| {case.element} | {ours["initial_spread"]:.2f} | {their_spread:.3f} | {ours["spread"]:.3f} '
            f'| {ours["iterations"]} | {their_time:.1f} | {our_time:.2f} | {reading_time(folder):.2f} '
            f'| {ratios[-1]:.1f} |'
        )
    print(f'\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}')


if __name__ == '__main__':
    main()
