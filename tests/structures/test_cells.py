"""Vacuum, meshes, paths, primitive cells and kinds."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import spglib
from ase.build import bulk, graphene, molecule, nanotube
from scipy.spatial.transform import Rotation

from aiida_scdm.crystal.moments import along_common_axis, split_kinds, with_moments
from aiida_scdm.crystal.primitive import primitive_cell, symmetrize
from aiida_scdm.crystal.vacuum import vacuum_axes
from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.reader import read_structure
from aiida_scdm.kspace.mesh import mesh_indices, mesh_kpoints, reciprocal_cell
from aiida_scdm.kspace.mesh_choice import choose_mesh
from aiida_scdm.kspace.path import band_path

CRYSTALS = Path(__file__).parent / 'crystals'
SILICON, MAGNESIUM = bulk('Si', a=5.431), bulk('Mg', a=3.21, c=5.21)
BULK = [SILICON, MAGNESIUM, bulk('W'), bulk('Bi'), bulk('In')]


def shear(rng):
    matrix = np.eye(3, dtype=int)
    for _ in range(3):
        first, second = rng.permutation(3)[:2]
        matrix[first] += rng.integers(-2, 3) * matrix[second]
    return matrix


def dataset(cell, positions, tolerance=1e-8):
    with warnings.catch_warnings(action='ignore'):
        return spglib.get_symmetry_dataset((cell, positions @ np.linalg.inv(cell), [1] * len(positions)), tolerance)


def test_vacuum_is_found_along_any_axis_and_across_the_boundary():
    layer = read_structure(CRYSTALS / 'graphene-vacuum-along-x.xsf')
    assert vacuum_axes(layer.cell, layer.positions).tolist() == [True, False, False]
    assert choose_mesh(layer.cell, layer.positions, 0.2) == (1, 15, 15)
    tube, benzene = nanotube(4, 0, vacuum=4), molecule('C6H6', vacuum=4)
    for atoms, expected in ((tube, [True, True, False]), (benzene, [True] * 3)):
        split = (atoms.get_scaled_positions() + 0.5) % 1 @ atoms.cell.array
        assert vacuum_axes(atoms.cell.array, split).tolist() == expected


def test_open_and_van_der_waals_solids_have_no_vacuum():
    graphite = graphene(vacuum=1.7)
    for atoms in (bulk('Cs'), bulk('Xe'), graphite, *BULK):
        assert not vacuum_axes(atoms.cell.array, atoms.positions).any()


@pytest.mark.parametrize('atoms', BULK[:4], ids=lambda atoms: atoms.symbols[0])
def test_a_usual_cell_gets_the_usual_mesh(atoms):
    expected = np.ceil(np.linalg.norm(reciprocal_cell(atoms.cell.array), axis=1) / 0.2)
    assert choose_mesh(atoms.cell.array, atoms.positions, 0.2) == tuple(expected)


@pytest.mark.parametrize('seed', range(6))
def test_the_mesh_of_a_sheared_cell_keeps_the_symmetry_and_the_fineness(seed):
    matrix = shear(np.random.default_rng(seed))
    assert choose_mesh(matrix @ SILICON.cell.array, SILICON.positions, 0.2) == (11, 11, 11)
    for atoms in BULK:
        cell = matrix @ atoms.cell.array
        mesh = choose_mesh(cell, atoms.positions, 0.4)
        assert (mesh_indices(mesh_kpoints(mesh) @ dataset(cell, atoms.positions, 1e-5).rotations, mesh) >= 0).all()
        vectors = (np.indices((21, 21, 21)).reshape(3, -1).T - 10) * mesh @ cell
        assert np.sort(np.linalg.norm(vectors, axis=1))[1] >= 2 * np.pi / 0.4
        assert np.prod(mesh) <= max(choose_mesh(atoms.cell.array, atoms.positions, 0.4)) ** 3


@pytest.mark.parametrize('seed', range(4))
def test_special_points_lie_at_their_textbook_distances_in_any_axes(seed):
    rng = np.random.default_rng(seed)
    cell = Rotation.random(rng=rng).apply(shear(rng) @ SILICON.cell.array) * (-1) ** seed
    kpoints, labels = band_path(cell, np.zeros((1, 3)))
    lengths = np.linalg.norm(kpoints @ reciprocal_cell(cell), axis=1) * 5.431 / (2 * np.pi)
    expected = {'GAMMA': 0, 'X': 1, 'L': 0.75**0.5, 'W': 1.25**0.5, 'K': 1.125**0.5, 'U': 1.125**0.5}
    assert {name: lengths[index] for index, name in labels} == pytest.approx(expected)
    assert 90 < len(kpoints) < 120


def test_the_path_stays_in_the_periodic_directions():
    layer = read_structure(CRYSTALS / 'graphene-vacuum-along-x.xsf')
    kpoints, labels = band_path(layer.cell, layer.positions)
    assert not kpoints[:, 0].any()
    corner = kpoints[{name: index for index, name in labels}['K']]
    assert np.linalg.norm(corner @ reciprocal_cell(layer.cell)) == pytest.approx(4 * np.pi / 3 / 2.46)
    tube = nanotube(4, 0, vacuum=4)
    assert np.abs(band_path(tube.cell.array, tube.positions)[0][[0, -1]]).tolist() == [[0, 0, 0], [0, 0, 0.5]]
    assert band_path(12 * np.eye(3), np.zeros((1, 3)))[0].tolist() == [[0, 0, 0]]


@pytest.mark.parametrize(
    'name', ['Si-left-handed.vasp', 'Si-skewed-cell.xsf', 'Si-atoms-outside-cell.xsf', 'AlP-slightly-strained.xsf']
)
def test_a_primitive_cell_keeps_its_axes_and_atoms(name):
    crystal = read_structure(CRYSTALS / name)
    cell, positions, _ = symmetrize(
        *primitive_cell(crystal.cell, crystal.positions, np.unique(crystal.kinds, return_inverse=True)[1])
    )
    assert cell == pytest.approx(crystal.cell, abs=1e-10)
    assert positions == pytest.approx(crystal.positions, abs=1e-10)


def test_other_cells_are_reduced_without_turning():
    crystal = read_structure(CRYSTALS / 'Si-conventional.cif')
    turn = Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix()
    cell, positions, _ = primitive_cell(crystal.cell @ turn, crystal.positions @ turn, np.zeros(8, int))
    multiples = crystal.cell @ turn @ np.linalg.inv(cell)
    assert multiples == pytest.approx(np.rint(multiples), abs=1e-9) and abs(np.linalg.det(multiples)) == pytest.approx(
        4
    )
    assert dataset(cell, positions).number == 227
    layer = graphene(size=(5, 2, 1), vacuum=5)
    cell, positions, _ = primitive_cell(layer.cell.array, layer.positions, np.zeros(20, int))
    assert (len(positions), vacuum_axes(cell, positions).sum()) == (2, 1)


@pytest.mark.parametrize('turned', [False, True])
@pytest.mark.parametrize(('atoms', 'number'), [(SILICON, 227), (MAGNESIUM, 194)])
def test_noise_is_symmetrized_away(atoms, number, turned):
    rng = np.random.default_rng(1)
    turn = Rotation.random(rng=rng).as_matrix() if turned else np.eye(3)
    noisy = [
        (values + rng.normal(0, 1e-5, values.shape)) @ turn
        for values in (atoms.cell.array, atoms.positions + turned * 0.37)
    ]
    cell, positions, _ = symmetrize(*noisy, np.zeros(2, int))
    found = dataset(cell, positions)
    assert found.number == number
    assert np.abs(cell - noisy[0]).max() < 1e-4 and np.abs(positions - noisy[1]).max() < 1e-4
    if not turned:  # pw.x's conditions: rotations about the Cartesian axes, and simple translations
        squares = 4 * (cell.T @ found.rotations @ np.linalg.inv(cell.T)) ** 2
        assert squares == pytest.approx(np.rint(squares), abs=1e-9)
        assert 12 * found.translations == pytest.approx(np.rint(12 * found.translations), abs=1e-9)


def test_moments_make_kinds():
    crystal = read_structure(CRYSTALS / 'Si-conventional.cif')
    assert split_kinds(with_moments(crystal, '2*1 -1 5*0')).kinds == ['Si1', 'Si1', 'Si2', *['Si3'] * 5]
    by_name = with_moments(crystal, 'si=1,1,0, Si2 = -2,-2,0')
    assert along_common_axis(by_name.moments)[:3] == pytest.approx(np.array([1, -2, 1]) * 2**0.5)
    assert along_common_axis(with_moments(crystal, 'Si=1 Si2=1,0,0').moments) is None
    assert split_kinds(with_moments(crystal, 'Si=1')).kinds == crystal.kinds


@pytest.mark.parametrize(
    ('text', 'message'), [('Fe=1', 'not in the cell'), ('1 2 3', '3 values for 2'), ('Si=up', 'not a moment')]
)
def test_bad_moments(text, message):
    with pytest.raises(InputError, match=message):
        with_moments(read_structure(CRYSTALS / 'Si-tagged-atoms.in'), text)
