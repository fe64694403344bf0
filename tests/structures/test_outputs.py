"""What pw.x, VASP, pymatgen, SHELX and Wannier90 leave behind."""

import json
import subprocess

import numpy as np
import pytest
from ase.build import bulk
from ase.io import write
from ase.spacegroup import crystal as ase_crystal
from espresso import PSEUDOS, rows

from aiida_scdm.errors import InputError
from aiida_scdm.formats.structures.frames import NOT_CONVERGED, NOT_FINISHED
from aiida_scdm.formats.structures.reader import looks_like_structure, read_structure
from aiida_scdm.units import BOHR

FCC = np.array([[-0.5, 0, 0.5], [0, 0.5, 0.5], [-0.5, 0.5, 0]])
ALAT = 10.3  # bohr
LENGTHS = {'alat': 1, 'bohr': ALAT, 'angstrom': ALAT * BOHR, 'crystal': 1}


@pytest.mark.parametrize(
    ('calculation', 'cell_unit', 'unit', 'converges'),
    [
        ('relax', 'alat', 'alat', True),
        ('relax', 'bohr', 'angstrom', False),
        ('vc-relax', 'alat', 'bohr', False),
        ('vc-relax', 'angstrom', 'crystal', True),
        ('vc-relax', 'bohr', 'alat', False),
    ],
)
def test_a_relaxation_prints_the_structure_of_its_xml_file(calculation, cell_unit, unit, converges, tmp_path):
    lattice = f'celldm(1)={ALAT},' * (cell_unit == 'alat')
    site = LENGTHS[unit] * np.full(3, 0.26)
    if unit == 'crystal':
        site = site @ np.linalg.inv(FCC)
    if (cell_unit, unit) == ('bohr', 'alat'):  # alat is then the length of the first vector
        site *= 2**0.5
    steps = 'nstep=30' if converges else 'nstep=1'
    text = f"""&control calculation='{calculation}', pseudo_dir='{PSEUDOS}', outdir='.', {steps},
etot_conv_thr=1e-2, forc_conv_thr=1e-2 /
&system ibrav=0, {lattice} nat=2, ntyp=2, ecutwfc=6, occupations='smearing', degauss=0.05, nspin=2,
starting_magnetization(1)=0.5, starting_magnetization(2)=-0.25 /
&electrons conv_thr=1e-5 /\n&ions /\n&cell press_conv_thr=50 /
ATOMIC_SPECIES\nSi1 28 Si.pz-vbc.UPF\nSi2 28 Si.pz-vbc.UPF
CELL_PARAMETERS {cell_unit}\n{rows(LENGTHS[cell_unit] * FCC)}\
ATOMIC_POSITIONS {unit}\nSi1 0 0 0 0 0 0\nSi2 {rows([site])}K_POINTS automatic\n2 2 2 1 1 1\n"""
    printed = subprocess.run('pw.x', input=text, cwd=tmp_path, capture_output=True, text=True, check=False).stdout
    (tmp_path / 'pw.in').write_text(text)
    (tmp_path / 'pw.out').write_text(printed)
    (tmp_path / 'cut.out').write_text(printed[: printed.index('ATOMIC_POSITIONS') + 60])
    (tmp_path / 'slurm-1.out').write_text('Job started\n')
    start, cut, last, stored = (read_structure(tmp_path / name) for name in ('pw.in', 'cut.out', 'pw.out', 'pwscf.xml'))
    for one, other in ((start, cut), (last, stored)):
        assert one.cell == pytest.approx(other.cell, abs=1e-5)
        assert one.positions == pytest.approx(other.positions, abs=1e-5)
        assert one.kinds == other.kinds == ['Si1', 'Si2']
        assert one.moments[:, 2].tolist() == other.moments[:, 2].tolist() == [0.5, -0.25]
    assert np.abs(last.positions - start.positions).max() > 1e-3
    assert list(last.notes) == list(stored.notes) == [NOT_CONVERGED] * (not converges)
    assert cut.notes
    found = {path.name for path in tmp_path.glob('*.*') if looks_like_structure(path)}
    assert found - {'input_tmp.in'} == {'pw.in', 'pw.out', 'cut.out', 'pwscf.xml'}


def vasp_structure(length):
    basis = ''.join(f'<v>{rows([vector])}</v>' for vector in length * np.eye(3))
    positions = '<varray name="positions" ><v>0 0 0</v><v>.5 .5 .5</v></varray>'
    return f'<structure><crystal><varray name="basis" >{basis}</varray></crystal>{positions}</structure>\n'


def test_vasprun_gives_its_last_complete_structure(tmp_path):
    incar = '<i name="IBRION"> 2</i><i name="NSW"> 9</i><i name="ISPIN"> 2</i><v name="MAGMOM"> 2 -2</v>'
    atoms = '<array name="atoms" ><set>' + '<rc><c>Cr</c><c> 1</c></rc>' * 2 + '</set></array>'
    steps = ''.join(f'<calculation>{vasp_structure(length)}</calculation>' for length in (2.8, 2.9))
    text = f'<?xml version="1.0"?>\n<modeling><incar>{incar}</incar><atominfo>{atoms}</atominfo>{steps}</modeling>'
    for content, length, notes in (
        (text, 2.9, ()),
        (text.replace('> 9<', '> 2<'), 2.9, (NOT_CONVERGED,)),
        (text[:-60], 2.8, (NOT_FINISHED,)),
    ):
        (tmp_path / 'vasprun.xml').write_text(content)
        crystal = read_structure(tmp_path / 'vasprun.xml')
        assert (crystal.formula, crystal.notes, crystal.moments[:, 2].tolist()) == ('Cr2', notes, [2, -2])
        assert crystal.positions[1] == pytest.approx([length / 2] * 3)


@pytest.mark.filterwarnings('ignore')
def test_the_files_of_pymatgen(tmp_path):
    from pymatgen.core import Lattice, Structure

    lattice = Lattice.from_parameters(4, 5, 6, 80, 95, 100)
    sites = [[0, 0, 0], [0.5, 0.5, 0.5], [0.1, 0.4, 0.2]]
    structure = Structure(lattice, ['Fe2+', 'Fe2+', 'O2-'], sites, site_properties={'magmom': [3.214, 3.216, 0.004]})
    record = {'input': {'structure': (structure * 2).as_dict()}, 'output': {'structure': structure.as_dict()}}
    (tmp_path / 'task.json').write_text(json.dumps([record]))
    crystal = read_structure(tmp_path / 'task.json')
    assert crystal.positions == pytest.approx(structure.cart_coords)
    assert crystal.moments[:, 2].tolist() == [3.214, 3.214, 0]
    for name in ('a.json', 'a.res', 'a.cif', 'POSCAR'):
        structure.copy().remove_oxidation_states().to(str(tmp_path / name))
        crystal = read_structure(tmp_path / name)
        assert (crystal.formula, crystal.notes) == ('Fe2O', ()) and looks_like_structure(tmp_path / name)
        assert crystal.cell @ crystal.cell.T == pytest.approx(lattice.metric_tensor, abs=1e-4)
        assert crystal.positions @ np.linalg.inv(crystal.cell) == pytest.approx(np.array(sites), abs=1e-6)


def test_a_shelx_file_is_expanded_by_its_symmetry(tmp_path):
    text = 'TITL x\nCELL 0.71 5 6 7 90 100 90\nZERR 2 0 0 0 0 0 0\nLATT 1\nSYMM -X, 0.5+Y, 0.5-Z\nSFAC O Cu\nUNIT 4 2\n'
    text += (
        'CU1 2 10.0 10.0 10.0 10.5 0.02\nO1 1 .2 .1 .3 11.0 0.02 0.02 =\n 0.02 0 0 0\nHKLF 4\nEND\nQ1 1 .4 .4 .4 11\n'
    )
    (tmp_path / 'a.res').write_text(text)
    expected = ase_crystal('CuO', [(0, 0, 0), (0.2, 0.1, 0.3)], spacegroup=14, cellpar=[5, 6, 7, 90, 100, 90])
    crystal = read_structure(tmp_path / 'a.res')
    assert crystal.formula == 'Cu2O4' and crystal.moments is None
    assert np.linalg.norm(crystal.positions[:, None] - expected.positions, axis=2).min(axis=0).max() < 1e-6
    (tmp_path / 'a.res').write_text(text.replace('10.5', '10.25'))
    with pytest.raises(InputError, match='partly filled'):
        read_structure(tmp_path / 'a.res')


def test_a_win_file_and_a_trajectory_with_a_changing_cell(tmp_path):
    (tmp_path / 'a.win').write_text(
        f'Begin Unit_Cell_Cart\nbohr\n{rows(ALAT * FCC)}End Unit_Cell_Cart\n'
        'begin atoms_cart\nang\nGA 0 0 0 ! origin\nas1 1.4d0 1.4 1.4\nend atoms_cart\n'
    )
    crystal = read_structure(tmp_path / 'a.win')
    assert crystal.kinds == ['Ga', 'As1'] and crystal.positions[1] == pytest.approx([1.4] * 3)
    assert crystal.cell == pytest.approx(ALAT * BOHR * FCC)
    frames = [bulk('GaAs', 'zincblende', length) for length in (5.5, 5.6, 5.7)]
    for kind in ('vasp-xdatcar', 'extxyz', 'xsf'):
        write(tmp_path / 'frames', frames, format=kind)
        if kind == 'vasp-xdatcar':  # ASE 3.26 writes only the first cell, where VASP repeats the header
            with (tmp_path / 'frames').open('w') as file:
                for frame in frames:
                    write(file, frame, format=kind)
        crystal = read_structure(tmp_path / 'frames')
        assert crystal.positions == pytest.approx(frames[-1].positions, abs=1e-5) and '3 structures' in crystal.notes[0]
