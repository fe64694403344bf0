"""The text of `orbitals`, local axes, and the matching of bands that others cross. None needs pw.x."""

import itertools
from pathlib import Path

import ase.build
import ase.io
import ase.spacegroup
import numpy as np
import pytest
import spglib
from scipy.spatial.transform import Rotation

from aiida_scdm.crystal.local_axes import local_axes
from aiida_scdm.crystal.voids import empty_sites
from aiida_scdm.errors import InputError
from aiida_scdm.model.distance import nearest_bands
from aiida_scdm.orbital_names import check_sites, find_sites, parse_orbitals
from aiida_scdm.settings import Settings

EXAMPLES = Path(__file__).parents[2] / 'examples'


def test_a_text_names_sites_shells_and_axes():
    t2g, s, p, dxy = parse_orbitals('V:t2g  O1, O2 : s,2p 3:dxy:z=0,0,2:x=1,1,0')
    assert (t2g.harmonics, t2g.has_local_axes) == (('dxz', 'dyz', 'dxy'), True)
    assert (s.sites, s.number, p.number, p.degree) == (('O1', 'O2'), None, 2, 1)
    assert dxy.z_axis == (0, 0, 1) and dxy.x_axis == pytest.approx((0.5**0.5, 0.5**0.5, 0))


def test_a_site_is_an_element_a_tag_or_a_number():
    symbols, kinds = ['Fe', 'Fe', 'O'], ['Fe2', 'Fe1', 'O']
    assert [find_sites(name, symbols, kinds) for name in ('fe', 'Fe1', '3', 'O3')] == [[0, 1], [1], [2], [2]]
    with pytest.raises(InputError, match='Use Fe, O, Fe2, Fe1'):
        check_sites('Ni:d', symbols, kinds)


@pytest.mark.parametrize(
    ('settings', 'reason'),
    [
        ({'orbitals': ''}, 'is empty'),
        ({'orbitals': 't2g'}, 'lacks a site or a shell'),
        ({'orbitals': 'V:t3g'}, 't3g'),
        ({'orbitals': 'V:d:z=0,0,0'}, 'not an axis'),
        ({'orbitals': 'V:d:z=0,0,1:x=1,0,1'}, 'not perpendicular'),
        ({'orbitals': 'auto', 'route': 'standard'}, 'native route'),
        ({'conduction_only': True, 'valence_only': True}, 'Leave out one'),
    ],
)
def test_bad_settings_are_refused(settings, reason):
    with pytest.raises(InputError, match=reason):
        Settings(**settings)


def test_local_axes_follow_the_tilted_octahedra_of_lamno3():
    atoms = ase.io.read(EXAMPLES / 'papers' / 'crystals' / 'LaMnO3.xsf')
    rotation = Rotation.from_rotvec([0.4, 0.1, -0.7]).as_matrix()
    for manganese in np.flatnonzero(atoms.symbols == 'Mn'):
        axes = local_axes(atoms.cell[:], atoms.positions, manganese)
        bonds = atoms.get_distances(manganese, np.flatnonzero(atoms.symbols == 'O'), mic=True, vector=True)
        lengths = np.linalg.norm(bonds, axis=1)
        nearest = np.argsort(lengths)[:6]
        cosines = np.abs(bonds[nearest] @ axes.T) / lengths[nearest, None]
        assert cosines.max(axis=1).min() > 0.999
        assert cosines[-1].argmax() == 2  # z is the long bond
        turned = local_axes(atoms.cell[:] @ rotation.T, atoms.positions @ rotation.T, manganese)
        assert np.abs(turned @ rotation @ axes.T) == pytest.approx(np.eye(3), abs=1e-6)


def test_the_empty_sites_of_silicon_are_its_tetrahedral_holes():
    atoms = ase.io.read(EXAMPLES / 'benchmarks' / 'crystals' / 'Si.xsf')
    sites = empty_sites(atoms.cell[:], atoms.positions, atoms.numbers)
    fractional = (sites - atoms.positions[0]) @ np.linalg.inv(atoms.cell[:]) % 1
    assert np.sort(fractional, axis=0) == pytest.approx(np.array([[0.5] * 3, [0.75] * 3]), abs=1e-4)


@pytest.mark.parametrize('scale', np.linspace(0.9, 1.3, 9))
@pytest.mark.parametrize(
    'atoms',
    [
        ase.build.bulk('C', a=3.567),
        ase.build.bulk('Mg'),
        ase.build.bulk('ZnO', 'wurtzite', a=3.25, c=5.2),
        ase.spacegroup.crystal(
            ['Mg', 'F'], [(0, 0, 0), (0.303, 0.303, 0)], spacegroup=136, cellpar=[4.67, 4.67, 3.08, 90, 90, 90]
        ),
    ],
    ids=['diamond', 'hcp', 'wurtzite', 'rutile'],
)
def test_empty_sites_keep_the_space_group_in_small_cells(atoms, scale):
    cell = scale * atoms.cell[:]
    positions = atoms.get_scaled_positions()
    sites = empty_sites(cell, positions @ cell, atoms.numbers) @ np.linalg.inv(cell)
    filled = (cell, np.vstack([positions, sites]), [*atoms.numbers, *[1] * len(sites)])
    assert spglib.get_spacegroup(filled, 1e-3) == spglib.get_spacegroup((cell, positions, atoms.numbers), 1e-3)


def test_the_nearest_bands_are_those_of_a_full_search():
    generator = np.random.default_rng(0)
    bands, reference = np.sort(generator.random((30, 3))), np.sort(generator.random((30, 7)))
    for model, crystal, found in zip(bands, reference, nearest_bands(bands, reference, 100.0), strict=True):
        best = min(itertools.combinations(crystal, 3), key=lambda chosen, model=model: ((model - chosen) ** 2).sum())
        assert found == pytest.approx(best)
