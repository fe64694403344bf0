"""Structure and k-point files as people have them."""

import gzip
import subprocess
from pathlib import Path

import numpy as np
import pytest
import spglib
from ase.build import bulk
from ase.io import write

from aiida_scdm.errors import InputError
from aiida_scdm.formats.kpoints import read_kpoints
from aiida_scdm.formats.overrides import read_overrides
from aiida_scdm.formats.structures.reader import MAX_FILE_SIZE, read_structure

CRYSTALS = Path(__file__).parent / 'crystals'
BOHR = 0.529177210903


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / 'file').write_text(text)
        return read_structure(tmp_path / 'file')

    return read_text


def space_group(crystal):
    types = np.unique(crystal.symbols, return_inverse=True)[1]
    return spglib.get_symmetry_dataset((crystal.cell, crystal.positions @ np.linalg.inv(crystal.cell), types)).number


def cif(cell, group, *sites, columns=''):
    names = ['length_a', 'length_b', 'length_c', 'angle_alpha', 'angle_beta', 'angle_gamma']
    lines = ['data_x', *(f'_cell_{name} {value}' for name, value in zip(names, cell, strict=True)), group, 'loop_']
    lines += [f'_atom_site_{name}' for name in f'label fract_x fract_y fract_z {columns}'.split()]
    return '\n'.join([*lines, *sites, ''])


@pytest.mark.parametrize('kind', ['cif', 'xsf', 'vasp', 'extxyz', 'espresso-in'])
def test_each_format_gives_the_crystal_that_ase_wrote(kind, tmp_path):
    atoms = bulk('ZnO', 'wurtzite', 3.25, c=5.2)
    options = {'pseudopotentials': {'Zn': 'Zn.upf', 'O': 'O.upf'}} if kind == 'espresso-in' else {}
    write(tmp_path / 'no ending', atoms, format=kind, **options)
    crystal = read_structure(tmp_path / 'no ending')
    assert crystal.symbols == crystal.kinds == atoms.get_chemical_symbols()
    assert crystal.cell == pytest.approx(atoms.cell.array, abs=1e-6)
    offsets = (crystal.positions - atoms.positions) @ np.linalg.inv(crystal.cell)
    assert offsets == pytest.approx(np.rint(offsets), abs=1e-6)


@pytest.mark.parametrize(
    'name', ['Mg-rounded-thirds.cif', 'Si-left-handed.vasp', 'Si-tagged-atoms.in', 'Si-skewed-cell.xsf']
)
@pytest.mark.parametrize(
    'save',
    [
        lambda text: text.replace('\n', '\r\n').encode('utf-8-sig'),
        lambda text: text.replace('\n', '\r').encode('utf-16'),
        lambda text: text.encode('utf-16-be'),
        lambda text: text.replace('\n', ' # Müller, Å\n', 1).encode('cp1252'),
        lambda text: gzip.compress(text.rstrip().replace(' ', '\t').encode()),
    ],
)
def test_encodings_and_line_ends_do_not_matter(name, save, tmp_path):
    path = tmp_path / name.upper()
    path.write_bytes(save((CRYSTALS / name).read_text()))
    crystal, clean = read_structure(path), read_structure(CRYSTALS / name)
    assert crystal.kinds == clean.kinds
    assert np.array_equal(crystal.cell, clean.cell) and np.array_equal(crystal.positions, clean.positions)


@pytest.mark.parametrize('ibrav', [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14])
def test_every_ibrav_gives_the_lattice_of_quantum_espresso(ibrav, read):
    sizes = [9.0, 1.2, 1.4, 0.1, 0.2, 0.3]
    crystal = read(
        f'&SYSTEM ibrav={ibrav} nat=1 {" ".join(f"celldm( {i} )={x}d0" for i, x in enumerate(sizes, 1))} /\n'
        'ATOMIC_SPECIES\nC 12 C.upf\nATOMIC_POSITIONS (crystal)\nC 1/3 -.25d0 1d-1 0 0 1\n'
    )
    given = f'&system ibrav={ibrav}, angle=0,0,0, celldm={",".join(map(str, sizes))} /\n'
    printed = subprocess.run('ibrav2cell.x', input=given, text=True, capture_output=True, check=True).stdout
    lines = printed.partition('(bohr)')[2].strip(' :\n').splitlines()[:3]
    assert crystal.cell == pytest.approx(BOHR * np.array([line.split() for line in lines], dtype=float), abs=1e-5)
    assert crystal.positions[0] == pytest.approx([1 / 3, -0.25, 0.1] @ crystal.cell)


def test_a_pw_input_gives_its_tags_and_moments(read):
    crystal = read(
        '&system\n ibrav=1, A=2.87, nat=2, nspin=2, input_dft="pbe" ! no / here\n'
        ' starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5\n/\n'
        'ATOMIC_SPECIES\nFe1 56 a.upf\nFe2 56 a.upf\nATOMIC_POSITIONS alat\nFe2 0 0 0\n# a comment\nFe1 .5 .5 .5\n'
    )
    assert (crystal.kinds, crystal.symbols) == (['Fe2', 'Fe1'], ['Fe', 'Fe'])
    assert crystal.moments[:, 2].tolist() == [-0.5, 0.5] and crystal.moments_per_electron
    assert crystal.positions[1] == pytest.approx([1.435] * 3)
    assert 'input_dft' in crystal.notes[0]


@pytest.mark.parametrize(
    ('cell', 'group', 'sites', 'count', 'number'),
    [
        ([5.43] * 3 + [90] * 3, "'F d -3 m :2'", ['Si .125 .125 .125'], 8, 227),
        ([5.43] * 3 + [90] * 3, "'F d -3 m Z'", ['Si .125 .125 .125'], 8, 227),
        ([5.43] * 3 + [90] * 3, 'Fd3m', ['Si .125 .125 .125'], 8, 227),
        ([5.43] * 3 + [90] * 3, 'Fd-3m', ['SI1 0 0 0'], 8, 227),
        ([4.75] * 3 + [57.2] * 3, "'R -3 m'", ['Bi .234 .234 .234'], 2, 166),
        ([4.55, 4.55, 11.86, 90, 90, 120], "'R -3 m'", ['Bi 0 0 .234'], 6, 166),
        ([5.5, 5.7, 7.7, 90, 90, 90], "'P b n m'", ['La .99 .05 .25', 'Mn .5 0 0'], 8, 62),
        ([3.2, 3.2, 5.2, 90, 90, 120], 'P6_3/mmc', ['Mg .333 .667 .25'], 2, 194),
    ],
)
def test_a_cif_without_operations_is_read_in_its_own_setting(cell, group, sites, count, number, read):
    crystal = read(cif(cell, f'_symmetry_space_group_name_H-M {group}', *sites))
    assert (len(crystal.symbols), space_group(crystal)) == (count, number)


def test_a_magnetic_cif_gives_its_moments(read):
    operations = 'loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n'
    centring = 'loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx+1/2,y+1/2,z+1/2,-1'
    moments = 'loop_\n_atom_site_moment.label\n' + ''.join(f'_atom_site_moment.crystalaxis_{x}\n' for x in 'xyz')
    crystal = read(cif([2.9] * 3 + [90] * 3, operations + centring, 'Cr1 0 0 0') + moments + 'Cr1 0 0 0.6(1)\n')
    assert crystal.moments == pytest.approx(np.array([[0, 0, 0.6], [0, 0, -0.6]]))


def test_tags_and_moments_of_other_formats(read):
    lattice = 'Lattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3:initial_magmoms:R:1'
    crystal = read(f'2\n{lattice}\nFe1 0 0 0 2.0\nFe2 1.5 1.5 1.5d0 -2.0\n')
    assert crystal.kinds == ['Fe1', 'Fe2'] and crystal.moments[:, 2].tolist() == [2, -2]
    poscar = '{}\n1.0\n3 0 0\n0 3 0\n0 0 3\n{}1 1\nDirect\n0 0 0\n.5 .5 .5 ! centre\n'
    assert read(poscar.format('title', 'Fe1 Fe2\n')).kinds == ['Fe1', 'Fe2']
    assert read(poscar.format('title', 'Cs_sv Cl/1a2b\n')).kinds == ['Cs', 'Cl']
    assert read(poscar.format('Cs Cl', '')).kinds == ['Cs', 'Cl']


def test_a_molecule_without_a_cell_gets_a_box(read):
    crystal = read('2\nhydrogen\nH 0 0 0\nH 0 0 0.74\n')
    assert crystal.cell == pytest.approx(np.diag([10, 10, 10.74]))
    assert 'vacuum' in crystal.notes[0]


VASP_4 = '{}\n4\n1 0 0\n0 1 0\n0 0 1\n{}\nSelective\nDirect\n0 0 0 F F F\n.5 .5 .5 F F F\n'
CUBE = [4, 4, 4, 90, 90, 90]
XSF = 'CRYSTAL\nPRIMVEC\n4 0 0\n0 4 0\n0 0 4\nPRIMCOORD\n'


@pytest.mark.parametrize(
    ('text', 'message'),
    [
        (' \n', 'is empty'),
        ('Dear editor,\n', 'holds no structure'),
        ((CRYSTALS / 'SiGe-disordered.cif').read_text(), r'Si1 at \(0, 0, 0\) is shared by Si1 and Ge1'),
        (cif(CUBE, '', 'Na1 0 0 0 1', 'O7 .5 .5 .5 0.8', columns='occupancy'), 'O7 at .* is partly filled'),
        (cif(CUBE, '', 'Na1 0 0 0', 'Cl1 .5 .5 .5 extra'), 'not valid as a CIF'),
        (cif(CUBE, '_symmetry_space_group_name_H-M P6/mmm', 'Na 0 0 0'), 'does not fit the cell'),
        ((CRYSTALS / 'title-silver.vasp').read_text(), 'names no elements'),
        ((CRYSTALS / 'title-diamond.vasp').read_text(), 'names no elements'),
        (VASP_4.format('SrTiO3', '1 1'), 'names no elements'),
        (VASP_4.format('TiO2', '1 1'), 'names no elements'),
        (VASP_4.format('In plane', '2'), 'names no elements'),
        (VASP_4.format('Si', '1'), 'lists more'),
        ((CRYSTALS / 'modulated.mcif').read_text(), 'modulated'),
        (cif(CUBE, '_space_group_magn.number_BNS 221.97', 'Cr 0 0 0'), 'cannot be read'),
        (cif(CUBE, 'loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-a,-b,-c', 'Cr 0 0 0'), 'cannot be read'),
        (XSF + '1 1\ncubic 0 0 0\n', 'no known element'),
        (cif(CUBE, '', 'Na 0 0 0') * 2, '2 blocks'),
        (XSF + '2 1\n14 0 0 0\n14 3.9 0 0\n', r'Atoms 1 \(Si\) and 2 \(Si\) overlap: they are 0.100 Å'),
        (XSF + '2 1\n14 0 0 0\n', 'declares 2 atoms and lists 1'),
        (XSF + '1 1\n14 0 0 0\n14 1 1 1\n', 'declares 1 atoms and lists 2'),
        (XSF + '1 1\nQq 0 0 0\n', 'no known element'),
        (XSF + '1 1\n14 nan 0 0\n', 'not a finite number'),
        (XSF.replace('0 0 4', '4 4 0') + '1 1\n14 0 0 0\n', 'no volume'),
        (XSF.replace('4', '0.4') + '1 1\n14 0 0 0\n', 'their own images'),
        (XSF + '99999999999 1\n14 0 0 0\n', 'above the limit of 200'),
        ('title\n1\n4 0 0\n0 4 0\n0 0 4\nSi\n99999999999\nDirect\n', 'above the limit of 200'),
        ('99999999999\n\nH 0 0 0\n', 'above the limit of 200'),
        (cif([30] * 3 + [90] * 3, '_symmetry_Int_Tables_number 225', 'C .03 .11 .2', 'C .05 .15 .23'), '384 atoms'),
    ],
    ids=lambda value: value[:25],
)
def test_bad_files_are_refused_with_the_reason(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_file_above_the_size_limit_is_refused_also_when_compressed(tmp_path):
    (tmp_path / 'large.cif.gz').write_bytes(gzip.compress(b' ' * (MAX_FILE_SIZE + 1)))
    with pytest.raises(InputError, match='limit of 10 MB'):
        read_structure(tmp_path / 'large.cif.gz')


@pytest.mark.parametrize(
    'text',
    ['0 0 0\n0.5 0.25 -1\n', '2\n0 0 0 1 ! G\n\n1/2 2.5D-1 -1 1\n', '0,0,0\n0.5, 0.25, -1\n', '0;0;0\n0,5;0,25;-1\n'],
)
def test_kpoint_files(text, tmp_path):
    (tmp_path / 'k').write_text(text)
    assert read_kpoints(tmp_path / 'k').tolist() == [[0, 0, 0], [0.5, 0.25, -1]]


@pytest.mark.parametrize(
    ('text', 'message'),
    [
        ('0 0 0\n0 0\n', 'line 2'),
        ('0 nan 0', 'line 1'),
        ('3\n0 0 0\n', 'declares 3'),
        ('3\n0 0 0 20 !G\n0.5 0 0.5 20 !X\n0.5 0.5 0.5 1 !L\n', 'K_POINTS crystal_b'),
        ('K_POINTS tpiba_b\n2\n0 0 0 20\n1 0 0 1\n', 'no fractional'),
        ('1 0 0 0\n2 0 0 .5', 'numbers the lines'),
    ],
)
def test_bad_kpoint_files(text, message, tmp_path):
    (tmp_path / 'k').write_text(text)
    with pytest.raises(InputError, match=message):
        read_kpoints(tmp_path / 'k')


@pytest.mark.parametrize(
    ('name', 'formula', 'volume', 'note'),
    [
        ('title-copper.vasp', 'Cu', 11.76, ''),
        ('trailing-names.vasp', 'MgO', 18.52, ''),
        ('wrapped-species.vasp', 'MgO', 18.52, ''),
        ('XDATCAR', 'MgO', 18.52, '2 structures'),
        ('CaOH2.cif', 'CaO2', 54.80, 'formula Ca H2 O2'),
        ('brackets.mcif', 'Cr2', 23.64, ''),
        ('pasted-cell.in', 'Si2', 39.31, ''),
        ('cubic-cell.in', 'Si2', 39.31, ''),
    ],
)
def test_files_as_other_programs_take_them(name, formula, volume, note):
    crystal = read_structure(CRYSTALS / name)
    assert (crystal.formula, abs(np.linalg.det(crystal.cell))) == (formula, pytest.approx(volume, abs=0.01))
    assert [note in given for given in crystal.notes] == [True] * bool(note)


def test_the_last_frame_and_the_moments_beside_a_list():
    assert read_structure(CRYSTALS / 'XDATCAR').positions[1] == pytest.approx([2.1] * 3)
    assert read_structure(CRYSTALS / 'brackets.mcif').moments[:, 2] == pytest.approx([1, -1])


def test_elements_that_a_file_leaves_open(read, tmp_path):
    assert read(VASP_4.format('Mg4O4', '1 1')).symbols == ['Mg', 'O']
    (tmp_path / 'POTCAR').write_text('  TITEL  = PAW_PBE Cs_sv 08Apr2002\n  TITEL  = PAW_PBE Cl 06Sep2000\n')
    assert read(VASP_4.format('Mg O', '1 1')).symbols == ['Cs', 'Cl']
    hydroxide = ['Na1 0 0 0', 'O1 .5 .5 .5', 'HO1 .5 .5 .75']
    group = "_symmetry_space_group_name_H-M P 1\nloop_\n_publ_author_name\n_publ_author_address\nO'Neil\n"
    assert read(cif(CUBE, group + "_chemical_formula_sum 'H Na O'", *hydroxide)).formula == 'NaOH'
    assert 'may be H' in read(cif(CUBE, group, *hydroxide)).notes[0]
    crystal = read(
        '&system ibrav=8, A=3, B=4, C=5, nat=2, nspin=2, starting_magnetization(1)=1,-1 /\nATOMIC_SPECIES\n'
        'Os 16 O.pbe-kjpaw.UPF\nM 56 Fe.upf\nATOMIC_POSITIONS crystal\nOs 0 0 0\nM 1/2 4^(-1/2) 1-1/2\n'
    )
    assert crystal.symbols == ['O', 'Fe'] and crystal.positions[1] == pytest.approx([1.5, 2, 2.5])
    assert crystal.moments[:, 2].tolist() == [1, -1] and not crystal.moments_per_electron
    assert 'taken as O' in crystal.notes[0] and 'taken as Fe' in crystal.notes[1] and 'in μB' in crystal.notes[2]


@pytest.mark.parametrize(
    'text',
    [
        'K_POINTS {crystal_b}\n2\n0 0 0 4 !G\n0.5 0 1 1 !X\n',
        'path\n5 ! points\nLine-mode\nReciprocal\n0 0 0 G\n0.5 0 1 X\n',
    ],
)
def test_the_corners_of_a_path_are_joined(text, tmp_path):
    (tmp_path / 'k').write_text(text)
    assert read_kpoints(tmp_path / 'k') == pytest.approx(np.linspace(0, [0.5, 0, 1], 5))


NESTED_ALIASES = 'scf:\n k0: &a0 [x, x]\n' + ''.join(f' k{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n' for i in range(40))


@pytest.mark.parametrize(
    ('text', 'message'),
    [
        (NESTED_ALIASES, 'aliases'),
        ('scf: &a {pw: *a}', 'aliases'),
        ('parameters: {1: 2}', 'not a name'),
        ('scf: {a: 1}\nscf: {b: 2}', 'second time'),
        ('scf: {a: .nan}', 'finite'),
    ],
    ids=lambda value: value[:20],
)
def test_bad_overrides(text, message, tmp_path):
    (tmp_path / 'o').write_text(text)
    with pytest.raises(InputError, match=message):
        read_overrides(tmp_path / 'o')
