"""An scf and an nscf of pw.x without AiiDA, for the benchmarks that use the library."""

import math
import subprocess
from pathlib import Path

from ase import Atoms
from ase.io import write

DEBIAN = Path('/usr/share/espresso/pseudo')


def scf_and_nscf(
    work: Path,
    atoms: Atoms,
    pseudos: dict[str, Path],
    mesh: tuple[int, int, int],
    num_bands: int,
    system: dict,
    scf_share: float = 0.5,
) -> Path:
    """Run both with the `outdir` WORK/out, unless that is done, and return the input file of the nscf.

    The files of `pseudos` lie in one folder. The scf has `scf_share` of the mesh's points along each axis.
    """
    common = {'outdir': 'out', 'pseudo_dir': str(next(iter(pseudos.values())).parent), **system}
    steps = {
        'scf': ([math.ceil(scf_share * size) for size in mesh], {'conv_thr': 1e-7}),
        'nscf': (mesh, {'nbnd': num_bands, 'diago_full_acc': True, 'diago_thr_init': 1e-9}),
    }
    work.mkdir(parents=True, exist_ok=True)
    for name, (points, keywords) in steps.items():
        log = work / f'{name}.out'
        if log.exists() and 'JOB DONE' in log.read_text():
            continue
        write(
            work / f'{name}.in',
            atoms,
            format='espresso-in',
            input_data={'calculation': name, **common, **keywords},
            pseudopotentials={element: file.name for element, file in pseudos.items()},
            kpts=tuple(points),
        )
        with log.open('w') as output:
            subprocess.run(['pw.x', '-in', f'{name}.in'], cwd=work, stdout=output, check=True)
    return work / 'nscf.in'
