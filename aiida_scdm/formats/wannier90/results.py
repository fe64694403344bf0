"""Readers of what `wannier90.x` writes."""

import re
from typing import Any

import numpy as np

from aiida_scdm.arrays import ComplexArray, RealArray

_REAL = r'(-?\d+\.\d+)'


def read_wout(text: str) -> dict[str, Any]:
    """Return the final state in a `.wout` file, under the names that aiida-wannier90 gives its parts."""
    _, title, final = text.rpartition('Final State')
    if not title:
        final = ''
    found = re.findall(rf'WF centre and spread\s*(\d+)\s*\(\s*{_REAL},\s*{_REAL},\s*{_REAL}\s*\)\s*{_REAL}', final)
    parts = {f'Omega_{name}': float(value) for name, value in re.findall(rf'Omega (I|D|OD)\s*=\s*{_REAL}', final)}
    cycles = re.findall(rf'^\s*(\d+)\s+\S+\s+\S+\s+{_REAL}\s+\S+\s+<-- CONV', text, re.MULTILINE)
    initial_spread = None
    iterations = 0
    if cycles:
        initial_spread = float(cycles[0][1])
        iterations = int(cycles[-1][0])
    localized = 'Wannierisation convergence criteria satisfied' in text
    disentangled = 'Maximum number of disentanglement iterations reached' not in text
    return {
        'wannier_functions_output': [
            {'wf_ids': int(number), 'wf_centres': list(map(float, centre)), 'wf_spreads': float(spread)}
            for number, *centre, spread in found
        ],
        'number_wfs': len(found),
        **parts,
        'initial_spread': initial_spread,
        'iterations': iterations,
        'converged': localized and disentangled,
        'warnings': [' '.join(line.strip(' <>|').split()) for line in text.splitlines() if 'warning' in line.lower()],
    }


def read_nnkp_steps(text: str, kpoints: RealArray) -> RealArray:
    """Return the fractional vectors b that a `.nnkp` file lists, with the shape (k-point, neighbour, 3)."""
    body = text.partition('begin nnkpts')[2].partition('end nnkpts')[0]
    rows = np.array(body.split()[1:], dtype=int).reshape(len(kpoints), -1, 5)
    return kpoints[rows[..., 1] - 1] + rows[..., 2:] - kpoints[:, None]


def read_gauge(text: str) -> ComplexArray:
    """Return the matrices of `_u.mat` or `_u_dis.mat`, with the shape (num_kpoints, num_rows, num_wann)."""
    _, sizes, body = text.split('\n', 2)
    num_kpoints, num_wann, _ = map(int, sizes.split())
    values = np.fromstring(body, sep=' ').reshape(num_kpoints, -1)[:, 3:]
    return np.ascontiguousarray(values).view(complex).reshape(num_kpoints, num_wann, -1).mT
