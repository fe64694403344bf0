"""pw.x's species: their elements, and the moments that they start with."""

import re
from dataclasses import replace

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal
from aiida_scdm.crystal.elements import element_of, leading_symbol, possible_elements
from aiida_scdm.errors import InputError


def pw_crystal(cell: RealArray, positions: RealArray, labels: list[str], pseudo_files: dict[str, str]) -> Crystal:
    """Return the crystal with the atoms' labels as kinds.

    pw.x takes an element from the pseudopotential, whatever the label. So does this, where the file's name tells it.
    """
    elements = {}
    notes = []
    for label in dict.fromkeys(labels):
        if label not in pseudo_files:
            raise InputError(f'{label} is not in ATOMIC_SPECIES. Add it there.')
        file_name = pseudo_files[label].rpartition('/')[2]
        of_file = leading_symbol(file_name)
        in_name = [leading_symbol(word) for word in re.findall('[A-Za-z]+', file_name)]
        agreeing = [symbol for symbol in in_name if symbol in possible_elements(label)]
        if agreeing:
            elements[label] = agreeing[0]
        elif of_file:
            elements[label] = of_file
            notes.append(f'The species {label} is taken as {of_file}, after its pseudopotential {file_name}.')
        else:
            elements[label] = element_of(label)
    symbols = [elements[label] for label in labels]
    kinds = [label.capitalize() for label in labels]
    if len(set(kinds)) < len(elements):  # the case tells them apart
        kinds = labels
    return Crystal(cell, positions, symbols, kinds, notes=tuple(notes))


def with_starting_moments(
    crystal: Crystal, sizes: RealArray, polar: RealArray, azimuth: RealArray, per_electron: bool = True
) -> Crystal:
    """Set each atom's `starting_magnetization`, along the direction of its two angles in radians."""
    if not sizes.any():
        return crystal
    directions = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    return replace(crystal, moments=(sizes * directions).T, moments_per_electron=per_electron)
