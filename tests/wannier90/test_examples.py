"""`aiida-scdm wannierize` on Debian's examples, against Wannier90's programs and PythTB."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
import pythtb
from ase.io.cube import read_cube
from ase.io.xsf import read_xsf
from ase.units import Bohr
from wannier90.seeds import EXAMPLES, edit, example, invoke, run, wannier90, wannierize

CONVERGED = {'num_iter': 3000, 'conv_tol': 1e-10, 'conv_window': 5, 'dis_num_iter': 3000, 'dis_conv_tol': 1e-12}
WITH_MATRICES = sorted({path.parent.name for path in EXAMPLES.glob('*/*.mmn*')})


def numbers(path, skip=1):
    return np.array(' '.join(path.read_text().splitlines()[skip:]).split(), dtype=float)


def bands(seed):
    kpoints = np.loadtxt(f'{seed}_band.kpt', skiprows=1)[:, :3]
    return kpoints, np.loadtxt(f'{seed}_band.dat')[:, 1].reshape(-1, len(kpoints)).T


@pytest.mark.parametrize('name', WITH_MATRICES)
def test_spread_is_no_larger_than_that_of_wannier90(name, tmp_path):
    seed = example(name, tmp_path)
    ours, two_step = wannierize(seed), wannierize(seed, '--localizer', 'two-step')
    edit(seed, **CONVERGED)
    total, invariant = wannier90(seed)
    assert ours['converged']
    assert two_step['converged']
    assert ours['spread'] <= total + 1e-6  # its rounding
    assert two_step['spread'] == pytest.approx(total, abs=1e-4)
    assert two_step['invariant_spread'] == pytest.approx(invariant, abs=1e-5)


@pytest.mark.parametrize('zero', ['num_iter', 'dis_num_iter'])
def test_a_step_with_no_iterations_is_left_out_as_in_wannier90(zero, tmp_path):
    seed = example('example03', tmp_path, **CONVERGED | {zero: 0})
    ours = wannierize(seed)
    assert [ours['spread'], ours['invariant_spread']] == pytest.approx(wannier90(seed), abs=1e-4)


def test_postw90_and_pythtb_give_our_bands(tmp_path):
    seed = example('example04', tmp_path, geninterp='true', dis_win_max=45)
    wannierize(seed)
    kpoints, ours = bands(seed)
    lines = [f'{index + 1} {x} {y} {z}\n' for index, (x, y, z) in enumerate(kpoints)]
    (tmp_path / 'copper_geninterp.kpt').write_text(f'path\nfrac\n{len(lines)}\n' + ''.join(lines))
    run(seed, 'postw90.x', seed.name)
    assert np.loadtxt(f'{seed}_geninterp.dat')[:, 4].reshape(ours.shape) == pytest.approx(ours, abs=1e-6)
    assert pytest.approx(ours, abs=1e-6) == pythtb.w90(str(tmp_path), seed.name).model().solve_all(kpoints).T


def test_wannier90_writes_the_same_files_from_our_checkpoint(tmp_path):
    written = dict.fromkeys(('write_hr', 'write_tb', 'write_u_matrices', 'bands_plot'), 'true')
    seed = example('example03', tmp_path, use_ws_distance='false', **written)
    wannierize(seed, '--out', tmp_path / 'ours', '--localizer', 'none')
    ours = tmp_path / 'ours' / seed.name
    ours.with_suffix('.chk').rename(seed.with_suffix('.chk'))
    edit(seed, restart='plot')
    run(seed, 'wannier90.x', seed.name)
    for ending in ('_u.mat', '_u_dis.mat'):
        assert numbers(ours.with_name(seed.name + ending)) == pytest.approx(numbers(tmp_path / (seed.name + ending)))

    def tight_binding(stem):
        values = numbers(stem.with_name(f'{stem.name}_tb.dat'))
        count = int(values[10])
        degeneracies, first, second = np.split(values[11:], [count, count + count * (3 + 64 * 4)])
        table = np.hstack([first.reshape(count, -1), second.reshape(count, -1)])
        entries = [block.reshape(count, -1)[:, 3:].reshape(count, 64, -1)[:, :, 2:] for block in (first, second)]
        order = np.lexsort(table[:, :3].T)
        hoppings, positions = ((part / degeneracies[:, None, None])[order] for part in entries)
        return np.append(values[:9], hoppings), positions[len(order) // 2, ::9]

    # Our position is Hermitian and does not depend on the origin, so only its centres are Wannier90's.
    for mine, theirs in zip(tight_binding(ours), tight_binding(seed), strict=True):
        assert mine == pytest.approx(theirs, abs=1e-6)
    # The two differ in the points beside a jump of the path, so the first segment is compared.
    for mine, theirs in zip(bands(ours), bands(seed), strict=True):
        assert mine[:200] == pytest.approx(theirs[:200], abs=1e-5)


def test_functions_in_real_space(tmp_path):
    seed = example('example01', tmp_path, wannier_plot='true', wannier_plot_list='2-3', restart=None)
    summary = wannierize(seed)
    assert {'gaas_00002.xsf', 'gaas_00003.cube', 'gaas_functions.png'} < set(summary['files'])
    with (tmp_path / 'gaas_00003.cube').open() as file:
        cube = read_cube(file)
    values, steps = cube['data'], cube['spacing']
    assert (values**2).sum() * abs(np.linalg.det(steps / Bohr)) == pytest.approx(1, abs=1e-3)
    assert sorted(cube['atoms'].symbols) == ['As'] * 8 + ['Ga'] * 8
    centre = cube['origin'] + np.tensordot(np.indices(values.shape), values**2, 3) @ steps / (values**2).sum()
    assert centre == pytest.approx(summary['centres'][2], abs=0.05)

    def periodic_grid():
        with (tmp_path / 'gaas_00003.xsf').open() as file:
            data, origin, _, _ = read_xsf(file, read_data=True)
        return np.roll(data, np.rint(origin @ np.linalg.inv(steps)).astype(int), axis=(0, 1, 2)).ravel()

    ours = periodic_grid()
    assert np.sort(ours) == pytest.approx(np.sort(values.ravel()) / Bohr**1.5, abs=2e-6)
    wannier90(seed)
    assert np.corrcoef(ours, periodic_grid())[0, 1] > 0.9999


def test_compressed_files_are_read_where_they_lie_without_aiida(tmp_path):
    script = (
        'import sys; from aiida_scdm.cli import main; main(standalone_mode=False); assert "aiida" not in sys.modules'
    )
    command = [sys.executable, '-c', script, 'wannierize', EXAMPLES / 'example02' / 'lead.win', '--out', tmp_path]
    output = subprocess.run(command, capture_output=True, text=True, check=True)
    assert 'Spread    7.751253 Å²' in output.stdout
    assert 'Step   10' in output.stderr
    assert (tmp_path / 'lead_hr.dat').exists()


def test_warnings_name_keywords_missing_energies_and_no_convergence(tmp_path):
    seed = example('example01', tmp_path, fermi_surface_plot='true')
    (tmp_path / 'gaas_wsvec.dat').write_text('old')
    amn = seed.with_suffix('.amn')
    (tmp_path / 'gaas.amn.gz').write_bytes(gzip.compress(amn.read_bytes().replace(b'\n', b'\r\n')))
    amn.unlink()
    result = invoke(seed, '--max-steps', 2)
    assert 'NOT converged in 2 steps' in result.stdout
    for word in ('fermi_surface_plot', 'gaas.eig', '--max-steps', 'gaas_wsvec.dat'):
        assert word in result.stderr


def test_a_folder_stands_for_its_only_seedname(tmp_path):
    seed = example('example02', tmp_path)
    assert wannierize(seed.parent)['spread'] == wannierize(seed)['spread']
