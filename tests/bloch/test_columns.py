import numpy as np
import pytest
from scipy.linalg import qr

from aiida_scdm.gauge.scdm import select_columns


@pytest.mark.parametrize('num_points', [12, 500, 20_000])
def test_pivots_are_those_of_lapack(num_points):
    generator = np.random.default_rng(num_points)
    values = generator.normal(size=(14, num_points, 2)) @ [1, 1j]
    weights = np.logspace(0, -6, 14)
    expected = qr(weights[:, None] * values, mode='r', pivoting=True)[1][:12]
    assert np.array_equal(select_columns(values, weights, 12), expected)


def test_a_window_without_states_still_gives_distinct_pivots():
    assert len(set(select_columns(np.ones((4, 9), dtype=complex), np.zeros(4), 3))) == 3
