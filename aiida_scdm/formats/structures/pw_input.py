"""The structure and starting moments in a pw.x input. qe-tools builds the lattice of any `ibrav`."""

import re
from dataclasses import replace

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size, element_of
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number

_LATTICE_KEYS = re.compile(r'ibrav|celldm\(\d\)|[abc]|cos(ab|ac|bc)')
_PHYSICS_KEYS = re.compile(r'input_dft|lda_plus_u|lspinorb|tot_charge|tot_magnetization|vdw_corr|assume_isolated')
_CARD = re.compile(
    r'(atomic_\w+|k_points|cell_parameters|occupations|constraints|hubbard|solvents|additional_k_points)\b'
)


def read_pw_input(text: str) -> Crystal:
    system, cards = _system(text), _cards(text)
    if 'space_group' in system or cards.get('atomic_positions', [['']])[0] == ['crystal_sg']:
        raise InputError('Positions given by `space_group` cannot be read. List every atom, or give a CIF.')
    for name, where in (('ibrav', system), ('nat', system), ('atomic_species', cards), ('atomic_positions', cards)):
        if name not in where:
            raise InputError(f'It has no {name.upper()}. Give a complete input of pw.x.')
    check_size(int(system['nat']))
    units, *rows = cards['atomic_positions']
    if len(rows) != int(system['nat']):
        raise InputError(f'It has nat = {system["nat"]} and {len(rows)} atomic positions. Make them agree.')
    cell, positions = _geometry(system, cards.get('cell_parameters'), units, rows)
    kinds = [row[0].capitalize() for row in rows]
    crystal = Crystal(cell, positions, [element_of(kind) for kind in kinds], kinds)

    species = [row[0].capitalize() for row in cards['atomic_species'][1:]]
    if unknown := set(kinds) - set(species):
        raise InputError(f'{min(unknown)} is not in ATOMIC_SPECIES. Add it there.')
    sizes, polar, azimuth = (
        np.array([fortran_number(system.get(f'{name}({species.index(kind) + 1})', '0')) for kind in kinds])
        for name in ('starting_magnetization', 'angle1', 'angle2')
    )
    if system.get('nspin', '1') != '1' or system.get('noncolin', '').strip('.').startswith('t'):
        polar, azimuth = np.radians([polar, azimuth])
        directions = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
        # Since Quantum ESPRESSO 7.3, values above 1 are moments in μB.
        crystal = replace(crystal, moments=(sizes * directions).T, moments_per_electron=np.abs(sizes).max() <= 1)
    if unread := [*filter(_PHYSICS_KEYS.match, system), *(['HUBBARD'] if 'hubbard' in cards else [])]:
        return crystal.noting(
            f'Only the structure and moments are read, not {", ".join(unread)}. See --overrides and --spin.'
        )
    return crystal


def _system(text: str) -> dict[str, str]:
    plain = re.sub(r'''!.*|'[^'\n]*'|"[^"\n]*"''', lambda match: '' if match[0][0] == '!' else 'text', text.lower())
    body = re.split(r'/|&end', plain.partition('&system')[2])[0]
    _, *parts = re.split(r'\b([a-z]\w*(?:\s*\([^()=]*\))?)\s*=', body)
    system = {}
    for key, value in zip(parts[::2], parts[1::2], strict=True):
        name, values = re.sub(r'\s', '', key), value.replace(',', ' ').split()
        if name in ('celldm', 'starting_magnetization', 'angle1', 'angle2'):  # a whole array at once
            system.update({f'{name}({index})': item for index, item in enumerate(values, 1)})
        elif values:
            system[name] = values[0]
    return system


def _cards(text: str) -> dict[str, list[list[str]]]:
    """Return the words on each line of each card. The first line holds the card's option."""
    cards: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for line in text.split('\n'):
        line = re.split('[!#]', line)[0].strip()
        if card := _CARD.match(line.lower()):
            rows = cards[card[1]] = [re.findall(r'\w+', line[card.end() :].lower())]
        elif line.startswith('&'):
            rows = []
        elif line:
            rows.append(line.replace(',', ' ').split())
    return cards


def _geometry(
    system: dict[str, str], vectors: list[list[str]] | None, units: list[str], rows: list[list[str]]
) -> tuple[RealArray, RealArray]:
    """Hand qe-tools a plain input with one atom at (1, 0, 0). It misreads some numbers as users write them."""
    from qe_tools.parsers import PwInputFile

    ibrav = int(system['ibrav'])
    if ibrav == 0 and len(vectors or []) != 4:
        raise InputError('With ibrav = 0 it needs CELL_PARAMETERS with three vectors. Add them.')
    lattice = {
        key: fortran_number(value)
        for key, value in system.items()
        if _LATTICE_KEYS.fullmatch(key) and fortran_number(value)
    }
    lines = ['&system', *(f'{key} = {value:.14f}' for key, value in lattice.items() if key != 'ibrav')]
    lines += [f'ibrav = {ibrav}', '/', 'ATOMIC_SPECIES', 'H 1 H.upf', f'ATOMIC_POSITIONS {(units or ["alat"])[0]}']
    lines += ['H 1.0 0.0 0.0', 'K_POINTS gamma']
    if ibrav == 0 and vectors:
        lines.append(f'CELL_PARAMETERS {"".join(vectors[0])}')
        lines += [' '.join(f'{fortran_number(word):.14f}' for word in vector[:3]) for vector in vectors[1:]]
    structure = PwInputFile('\n'.join(lines)).structure
    cell = np.array(structure['cell'])
    if ibrav == -9:  # qe-tools 2.3 has the first two vectors in the other order than pw.x
        cell = cell[[1, 0, 2]] if cell[0, 1] > 0 else cell
    coordinates = np.array([[fortran_number(word) for word in row[1:4]] for row in rows]).reshape(len(rows), 3)
    return cell, coordinates @ cell if units == ['crystal'] else coordinates * structure['positions'][0][0]
