"""The calculation function that brings stored states into the frame of the user's crystal."""

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_scdm.bloch.frame import in_frame, is_in_frame
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.data.structures import cell_and_positions


def needs_reframing(bloch: BlochData, structure: orm.StructureData) -> bool:
    """Say whether stored states are those of a turned or shifted copy of the structure, as in format 1."""
    cell, positions = cell_and_positions(structure)
    return not is_in_frame(bloch.get_array('cell'), bloch.get_array('positions')[0], cell, positions[0])


@calcfunction
def in_user_frame(bloch: BlochData, structure: orm.StructureData) -> Any:
    """Turn and shift stored states onto the structure, so that orbitals refer to its axes."""
    cell, positions = cell_and_positions(structure)
    return {'bloch': BlochData.from_record(in_frame(bloch.get_record(), cell, np.array(positions[0])))}
