"""The inputs of each pw.x run. All follow from those of the scf, so that Hubbard U or a functional is given once."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_scdm.workflows.builders import count_ranks

_HYBRID = re.compile(r'hse|pbe0|b3lyp|x3lyp|gau|bhandh|pbesol0|scan0|b86bpbex|\bhf\b|-ah|df.*0\b', re.I)
# These describe how the scf started, and mean something else, or nothing, after it.
_SCF_ONLY = {'CONTROL': ('restart_mode', 'disk_io', 'max_seconds'), 'ELECTRONS': ('startingpot', 'startingwfc')}


def is_hybrid(parameters: Mapping[str, Any]) -> bool:
    system = parameters.get('SYSTEM', {})
    return system.get('exx_fraction', 0) > 0 or bool(_HYBRID.search(system.get('input_dft', '')))


def hybrid_scf_parameters(parameters: dict[str, Any], num_bands: int, full_mesh: bool) -> dict[str, Any]:
    """pw.x has no nscf for a hybrid functional, so the scf itself computes all bands."""
    system = {'nbnd': num_bands, 'use_all_frac': False, **_symmetry(full_mesh)}
    return recursive_merge(parameters, {'SYSTEM': system, 'ELECTRONS': {'diago_full_acc': True}})


def nscf_parameters(
    scf: dict[str, Any], changes: dict[str, Any], calculation: str, num_bands: int, full_mesh: bool = False
) -> dict[str, Any]:
    kept = {
        name: {key: value for key, value in namelist.items() if key not in _SCF_ONLY.get(name, ())}
        for name, namelist in scf.items()
        if name in ('CONTROL', 'SYSTEM', 'ELECTRONS')
    }
    control = {'calculation': calculation, 'tprnfor': False, 'tstress': False}
    system = {'nbnd': num_bands, **_symmetry(full_mesh)}
    if kept['SYSTEM'].get('occupations', '').startswith('tetrahedra') and (full_mesh or calculation == 'bands'):
        system |= {'occupations': 'smearing', 'degauss': 0.01}  # tetrahedra need pw.x's own mesh
    return recursive_merge(recursive_merge(kept, changes), {'CONTROL': control, 'SYSTEM': system})


def _symmetry(full_mesh: bool) -> dict[str, Any]:
    return {'nosym': True, 'noinv': True} if full_mesh else {}


def count_pools(pw: Mapping[str, Any], kpoints: orm.KpointsData | None, num_operations: int) -> int:
    """Return the most k-point pools that divide the ranks and all have work. Pools scale best, but cost memory."""
    options = pw['metadata']['options']
    if kpoints is None or not options.get('withmpi', True):
        return 1
    try:
        count = np.prod(kpoints.get_kpoints_mesh()[0]) / num_operations + 1
    except AttributeError:
        count = len(kpoints.get_kpoints())
    ranks = count_ranks(options['resources'], pw['code'].computer)
    return max(pools for pools in range(1, ranks + 1) if ranks % pools == 0 and (pools == 1 or 2 * pools <= count))


def has_unconverged_bands(base: orm.WorkChainNode) -> bool:
    """Say whether pw.x gave up on more than the top two bands, which carry no weight, at some k-point."""
    retrieved = base.outputs.retrieved
    output = retrieved.base.repository.get_object_content(retrieved.creator.get_option('output_filename'), 'rb')
    # Of an scf, only the last iteration counts.
    last = output.rpartition(b'iteration #')[2]
    return any(int(count) > 2 for count in re.findall(rb'c_bands:\s+(\d+) eigenvalues not converged', last))
