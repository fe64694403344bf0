"""States unfolded from the irreducible k-points give what a run on the full mesh gives."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from espresso import DIAMOND, Case, fcc, hexagonal

from aiida_scdm.arrays import dagger
from aiida_scdm.bloch.columns import sample_states
from aiida_scdm.errors import UnfoldingError
from aiida_scdm.gauge.scdm import lowdin
from aiida_scdm.gauge.spread import measure_spread
from aiida_scdm.model.operator import WignerSeitz, rotate_to_gauge

SILICON = ['Si.pz-vbc.UPF'] * 2
HCP = [(1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)]
BCC = 1.433 * (1 - 2 * np.eye(3))
SPINORS = 'noncolin=.true., lspinorb=.true.'
CASES = {
    'no inversion': Case(fcc(5.6), DIAMOND, ['Al.pz-vbc.UPF', 'As.pz-bhs.UPF'], (3, 3, 3), 12, 'ecutwfc=10'),
    'glide': Case(fcc(5.43), DIAMOND, SILICON, (4, 4, 4), 12, 'ecutwfc=10'),
    'screw axis': Case(hexagonal(3.2, 5.2), HCP, ['Mg.pz-n-vbc.UPF'] * 2, (3, 3, 2), 12, 'ecutwfc=8'),
    'layer': Case(
        hexagonal(2.7, 7), [(0, 0, 0.5), (1 / 3, 2 / 3, 0.5)], ['B.pz-vbc.UPF', 'C.UPF'], (3, 3, 1), 12, 'ecutwfc=16'
    ),
    'shifted origin': Case(fcc(5.43), np.add(DIAMOND, (0.5, 0.25, 0)), SILICON, (3, 3, 3), 12, 'ecutwfc=10'),
    'no symmetry': Case(
        fcc(5.6), [(0.03, 0, 0.01), (0.25, 0.29, 0.22)], ['Al.pz-vbc.UPF', 'As.pz-bhs.UPF'], (2, 2, 3), 12, 'ecutwfc=10'
    ),
    'lopsided mesh': Case(fcc(5.43), DIAMOND, SILICON, (2, 3, 2), 12, 'ecutwfc=10'),
    'ultrasoft': Case(fcc(3.57), DIAMOND, ['C.pz-rrkjus.UPF'] * 2, (3, 3, 3), 12, 'ecutwfc=18, ecutrho=110'),
    'spinors with a glide': Case(
        fcc(5.43), DIAMOND, ['Si.rel-pbe-rrkj.UPF'] * 2, (3, 3, 3), 20, f'ecutwfc=8, {SPINORS}'
    ),
    'collinear': Case(
        BCC,
        DIAMOND[:1],
        ['Fe.pz-nd-rrkjus.UPF'],
        (3, 3, 3),
        12,
        'ecutwfc=18, ecutrho=120, nspin=2, starting_magnetization(1)=0.5',
    ),
    'magnetic spinors': Case(
        fcc(3.52),
        DIAMOND[:1],
        ['Ni.rel-pbe-nd-rrkjus.UPF'],
        (3, 3, 3),
        22,
        f"ecutwfc=18, ecutrho=120, input_dft='pz', {SPINORS}, starting_magnetization(1)=0.5",
    ),
}
POINTS = np.random.default_rng(0).random((6, 3))


def records(case, folder):
    case.pw(folder / 'irreducible', 'scf')
    shutil.copytree(folder / 'irreducible', folder / 'full')
    for job in (
        case.job(case.pw(folder / 'irreducible', 'nscf'), threads=2),
        case.job(case.full_mesh(folder / 'full')),
    ):
        record = job.with_overlaps(job.with_projections(job.energies_only()))
        columns = [sample_states(lambda i, c=c, job=job: job.states(c, i), job.unfolding, POINTS) for c in job.channels]
        yield replace(record, columns=np.array(columns))


def observables(record, channel, trials, top):
    """Return the spread and bands of projected functions. A weight that ends at `top` leaves out any cut multiplet."""
    energies = record.energies[channel]
    weights = np.maximum(top - energies, 0)[:, :, None]
    projections = weights * record.on_mesh(getattr(record, trials)[channel]).conj()
    if trials == 'projections':
        mixing = np.random.default_rng(1).normal(size=(projections.shape[2], 2 * record.num_spinor))
        projections = projections @ mixing
    gauge = lowdin(projections[:, :, : 2 * record.num_spinor + (trials == 'columns')])
    overlaps, neighbours = record.overlaps(channel), record.neighbours
    rotated = dagger(gauge)[:, None] @ overlaps @ gauge[neighbours.indices]
    model = WignerSeitz.around(np.zeros((gauge.shape[2], 3)), record.cell, record.mesh).interpolate(
        rotate_to_gauge(energies, gauge)
    )
    return rotated, measure_spread(overlaps, gauge, neighbours).total, model.bands(POINTS)


@pytest.mark.parametrize('name', CASES)
def test_unfolded_equals_full_mesh(name, tmp_path):
    unfolded, full = records(CASES[name], tmp_path)
    assert len(np.unique(unfolded.sources)) < len(full.sources)
    top = full.energies[..., -1].min() - 0.1
    assert np.abs(unfolded.energies - full.energies)[full.energies < top].max() < 1e-3
    for channel in range(len(full.energies)):
        for trials in ('columns', 'projections'):
            ours, expected = (observables(record, channel, trials, top) for record in (unfolded, full))
            assert np.abs(ours[0] - expected[0]).max() < 2e-3
            assert ours[1] == pytest.approx(expected[1], rel=1e-3)
            assert np.abs(ours[2] - expected[2]).max() < 5e-3


def test_false_symmetry_is_refused(tmp_path):
    case = CASES['no inversion']
    case.pw(tmp_path, 'scf')
    save = case.pw(tmp_path, 'nscf')
    with pytest.raises(UnfoldingError, match=r'miss \d+ points'):
        case.job(replace(save, operations=save.operations[:1])).energies_only()
    moved = [save.operations[0], *(replace(own, translation=np.full(3, 0.1)) for own in save.operations[1:])]
    with pytest.raises(UnfoldingError, match='onto itself'):
        case.job(replace(save, operations=moved)).energies_only()
    # Here the atoms fit the operations, and only the states can tell.
    shifted = [replace(own, translation=0.1 - own.rotation @ np.full(3, 0.1)) for own in save.operations]
    crystal = replace(save.crystal, positions=save.crystal.positions + 0.1)
    with pytest.raises(UnfoldingError, match='out of its energy level'):
        case.job(replace(save, operations=shifted, crystal=crystal)).energies_only()
