"""Crystals as AiiDA structures, and the step in the graph that makes a cell primitive and exactly symmetric."""

from dataclasses import replace

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.crystal.crystal import Crystal, check_crystal, check_size, with_vacuum
from aiida_scdm.crystal.primitive import primitive_cell, symmetrize
from aiida_scdm.errors import InputError

_EXACT = 1e-7  # Å; pw.x still sees the symmetry of such a cell


def to_structure(crystal: Crystal) -> orm.StructureData:
    structure = orm.StructureData(cell=crystal.cell.tolist())
    for position, symbol, kind in zip(crystal.positions.tolist(), crystal.symbols, crystal.kinds, strict=True):
        structure.append_atom(position=position, symbols=symbol, name=kind)
    return structure


def to_crystal(structure: orm.StructureData) -> Crystal:
    sites = structure.sites
    check_size(len(sites))
    kinds = {kind.name: kind for kind in structure.kinds}
    for kind in kinds.values():
        if kind.is_alloy or kind.has_vacancies:
            raise InputError(f'The site {kind.name} is shared or partly filled. Give an ordered cell.')
    names = [site.kind_name for site in sites]
    positions = np.array([site.position for site in sites])
    crystal = Crystal(np.array(structure.cell), positions, [kinds[name].symbol for name in names], names)
    return check_crystal(with_vacuum(crystal, structure.pbc))


def tidy(crystal: Crystal) -> Crystal:
    """Return the primitive cell with exact symmetry, and notes on what changed. Moments are left out."""
    names, first, types = np.unique(crystal.kinds, return_index=True, return_inverse=True)
    cell, positions, types = primitive_cell(crystal.cell, crystal.positions, types)
    result = Crystal(cell, positions, [crystal.symbols[i] for i in first[types]], names[types].tolist())
    if len(types) < len(crystal.kinds):
        result = result.noting(
            f'The cell of {len(crystal.kinds)} atoms is reduced to the primitive cell of {len(types)}. The mesh, '
            'k-points and results refer to that one. --keep-cell keeps yours.'
        )
    exact_cell, exact_positions, group = symmetrize(cell, positions, types)
    shift = np.linalg.norm(np.vstack([exact_cell - cell, exact_positions - positions]), axis=1).max()
    if shift < _EXACT:
        return result
    note = f'The cell is symmetrized to {group}, by at most {shift:.1g} Å. --keep-cell keeps it as it is.'
    return result.noting(note, cell=exact_cell, positions=exact_positions)


@calcfunction
def prepare_structure(structure: orm.StructureData, kinds: orm.List, keep_cell: orm.Bool) -> orm.StructureData:
    """Give the atoms these kinds and, unless the cell is kept, make it primitive and exactly symmetric."""
    crystal = replace(to_crystal(structure), kinds=kinds.get_list())
    return to_structure(crystal if keep_cell else tidy(crystal))
