import re
from dataclasses import replace

import numpy as np
import pytest
from espresso import PSEUDOS

from aiida_scdm.bloch.projections import scalar_orbitals
from aiida_scdm.errors import InputError
from aiida_scdm.formats.upf import parse_upf, read_upf

EMPTY_SHELLS = {('4P', 'F'), ('3D', 'C')}


@pytest.mark.parametrize('name', ['Si.pz-vbc.UPF', 'Si_r.upf', 'C.UPF', 'Fe.pbe-nd-rrkjus.UPF', 'O.pbe-kjpaw.UPF'])
def test_solved_orbitals_resemble_those_of_the_file(name):
    pseudo = read_upf(PSEUDOS / name)
    solved = scalar_orbitals(replace(pseudo, orbitals=[]))
    given = [shell for shell in scalar_orbitals(pseudo) if (shell.label.upper(), name[0]) not in EMPTY_SHELLS]
    assert sorted(shell.degree for shell in solved) == sorted(shell.degree for shell in given)
    for shell in given:
        ours = next(other for other in solved if other.degree == shell.degree).values[: len(shell.values)]
        weights = pseudo.quadrature(len(ours))
        assert (ours * shell.values @ weights) ** 2 > 0.97 * (ours**2 @ weights) * (shell.values**2 @ weights)


@pytest.mark.parametrize('path', sorted(PSEUDOS.glob('[A-H]*.UPF')), ids=lambda path: path.name)
def test_augmentation_charges_integrate_to_the_stated_ones(path):
    pseudo, stated = read_upf(path), re.search(r'<PP_Q\b[^>]*>([^<]*)', path.read_text())
    assert path.name.startswith(pseudo.element)
    if stated:
        degrees = np.array([shell.degree + (shell.total_momentum or 0) for shell in pseudo.projectors])
        integrals = pseudo.augmentation[0] @ pseudo.quadrature(pseudo.augmentation.shape[-1])
        expected = np.array(stated[1].split(), dtype=float).reshape(integrals.shape)
        assert np.abs(integrals - expected)[degrees[:, None] == degrees].max() < 1e-4


def test_fortran_exponents_and_truncation():
    text = (PSEUDOS / 'Si.pz-vbc.UPF').read_text()
    clean = parse_upf(text, 'Si')
    other = parse_upf(text.replace('e-', 'D-').replace('E-', 'd-'), 'Si')
    assert np.array_equal(clean.orbitals[1].values, other.orbitals[1].values)
    with pytest.raises(InputError, match='Si is not a complete UPF file'):
        parse_upf(text[: len(text) // 2], 'Si')


def scaled_orbital(text, number, factor):
    """Return the block of one orbital, times a factor."""
    opening, values = re.search(rf'(<PP_CHI\.{number}\b[^>]*>)([^<]*)', text).groups()
    return opening + ' '.join(str(factor * float(word)) for word in values.split()) + f'</PP_CHI.{number}>'


def test_unbound_and_vanishing_orbitals_do_not_count():
    text = (PSEUDOS / 'O.pbe-kjpaw.UPF').read_text()
    pseudo = parse_upf(text, 'O')
    assert [pseudo.norm(shell) for shell in pseudo.orbitals] == pytest.approx([1, 1], abs=1e-3)
    unbound = re.sub('occupation="[^"]*"', 'occupation="0"', scaled_orbital(text, 2, 2))
    assert len(parse_upf(text.replace('</PP_PSWFC>', unbound + '</PP_PSWFC>'), 'O').orbitals) == 2
    zeros = scaled_orbital(text, 1, 0) + scaled_orbital(text, 2, 0)
    empty = parse_upf(re.sub(r'(?s)<PP_CHI\.1.*</PP_CHI\.2>', zeros, text), 'O')
    assert empty.orbitals == [] and [shell.degree for shell in scalar_orbitals(empty)] == [0, 1]


def test_an_occupied_orbital_stays_though_it_is_not_normalized():
    copper = read_upf(PSEUDOS / 'Cu.pz-d-rrkjus.UPF')
    assert [copper.norm(shell) for shell in copper.orbitals if shell.degree == 2] == pytest.approx([4.9], abs=0.1)
