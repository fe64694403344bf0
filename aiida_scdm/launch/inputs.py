"""The optional input nodes of a workchain, from a user's options and files."""

import math
from collections.abc import Sequence
from pathlib import Path

from aiida import orm

from aiida_scdm.arrays import Mesh
from aiida_scdm.bloch.mesh import mesh_kpoints
from aiida_scdm.errors import InputError
from aiida_scdm.formats.kpoints import MAX_KPOINTS, read_kpoints


def mesh_node(mesh: Sequence[int]) -> orm.KpointsData:
    if len(mesh) != 3 or min(mesh) < 1 or math.prod(mesh) > MAX_KPOINTS:
        raise InputError(f'The mesh is {tuple(mesh)}. Give three positive numbers, for {MAX_KPOINTS} k-points at most.')
    node = orm.KpointsData()
    node.set_kpoints_mesh(list(mesh))
    return node


def kpoints_node(path: Path | str) -> orm.KpointsData:
    node = orm.KpointsData()
    node.set_kpoints(read_kpoints(path))
    return node


def eigenvalues_node(path: Path | str, mesh: Mesh) -> orm.BandsData:
    """Return the eigenvalues in a `.eig` file whose k-points are the full mesh, with the last axis fastest."""
    from aiida_scdm.formats.wannier90.matrices import read_eig

    node = orm.BandsData()
    node.set_kpoints(mesh_kpoints(mesh))
    node.set_bands(read_eig(Path(path), math.prod(mesh)), units='eV')
    return node
