"""Five kinds of physics give what version 0.1 gave for the same states, and agree closely with pw.x."""

import numpy as np
import pytest

pytestmark = pytest.mark.xdist_group('five cases')

# From version 0.1. For the molecule it was told to exclude no band.
PINNED = {
    'insulator': {'num_wann': 8, 'level': 6.6524, 'mu': -6.184, 'sigma': 6.355, 'spread': 21.3784},
    'metal': {'num_wann': 4, 'level': 7.7628, 'mu': -3.404, 'sigma': 6.756, 'spread': 7.5283},
    'magnet': {'num_wann': 7, 'level': 13.6997, 'mu': [13.6997] * 2, 'sigma': [10, 10], 'spread': 9.4690},
    'spinor': {'num_wann': 16, 'level': 7.0198, 'mu': -5.789, 'sigma': 6.331, 'spread': 40.6497},
    'molecule': {'num_wann': 4, 'level': -1.9259, 'spread': 1.9544},
}
PINNED_ETA_ZONE = {'insulator': 2.887, 'metal': 1.664, 'magnet': 1.076, 'spinor': 3.947}  # of the `wannier` bands
# In meV, for `ht`, `wannier` and `tight_binding`. At these cutoffs, most of HT's is pw.x's own noise.
BOUNDS = {'insulator': (1.2, 7, 11), 'metal': (0.6, 1, 7), 'magnet': (0.5, 0.8, 8), 'spinor': (4, 8, 10)}


@pytest.mark.parametrize('name', PINNED)
def test_choices_and_spreads_are_those_of_version_0_1(model_of, name):
    summary = model_of(name).summary
    for key, expected in PINNED[name].items():
        assert summary[key] == pytest.approx(expected, rel=1e-3, abs=0.005), key
    assert not summary['flagged']
    if name in PINNED_ETA_ZONE:
        assert summary['eta_zone']['wannier'] == pytest.approx(PINNED_ETA_ZONE[name], rel=0.1)


@pytest.mark.parametrize('name', BOUNDS)
def test_bands_agree_with_pw(model_of, computed, name):
    model = model_of(name)
    direct = computed(name).direct[..., : model.summary['num_wann']]
    judged = direct < model.summary['level'] + 2
    for kind, bound in zip(('ht', 'wannier', 'tight_binding'), BOUNDS[name], strict=True):
        errors = model.bands(computed(name).kpoints, kind)[..., : direct.shape[-1]] - direct
        assert 1000 * np.sqrt(np.mean(errors[judged] ** 2)) < bound, kind


def test_water_has_two_bonds_and_two_lone_pairs(model_of, computed):
    model = model_of('molecule')
    assert model.bands([0, 0, 0])[0] == pytest.approx(computed('molecule').direct[0, 0, :4], abs=1e-6)
    distances = np.sort(np.linalg.norm(model.centres, axis=1))
    assert distances == pytest.approx([0.30, 0.30, 0.52, 0.52], abs=0.03)  # Silvestrelli & Parrinello, PRL 82, 3308
