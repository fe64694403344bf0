import numpy as np
import pytest

from aiida_scdm.bloch.corrections import substitute_energies
from aiida_scdm.bloch.spectrum import analyze_spectrum
from aiida_scdm.bloch.window import Window, fit_projectability
from aiida_scdm.errors import InputError
from aiida_scdm.kspace.mesh import mesh_kpoints

KPOINTS = mesh_kpoints((200, 1, 1))
COSINE = np.cos(2 * np.pi * KPOINTS[:, :1])


def bands(centres, widths):
    return (np.array(centres) + np.array(widths) / 2 * COSINE)[None]


@pytest.mark.parametrize(
    ('centres', 'widths', 'excluded'),
    [
        ([-40, -20, -2, 5], [0.1, 0.5, 4, 4], 2),
        ([-40, -20, -2, 5], [0.1, 3, 4, 4], 1),  # deep but wide
        ([-40, -8, -2, 5], [0.1, 0.1, 4, 4], 1),  # flat but shallow
        ([-20.5, -19, -2, 5], [0.1, 2.5, 4, 4], 0),  # not set apart
    ],
)
def test_semicore_and_level_of_an_insulator(centres, widths, excluded):
    spectrum = analyze_spectrum(bands(centres, widths), np.ones(200), 6, 1, fermi_energy=1.0)
    assert (spectrum.level, spectrum.num_excluded, spectrum.num_valence) == (3, excluded, 3 - excluded)


def test_fermi_energy_of_a_chain_at_one_third_filling():
    spectrum = analyze_spectrum(bands([0, 9], [4, 1]), np.ones(200), 2 / 3, 1)
    assert spectrum.level == pytest.approx(-2 * np.cos(np.pi / 3), abs=0.05)
    assert spectrum.num_valence == 0


def test_corrected_energies_follow_their_kpoints():
    computed, order = bands([-30, 0, 9, 20], [0, 4, 6, 1]), np.random.default_rng(0).permutation(200)
    given = 1.1 * computed[:, :, 1:3]
    corrected = substitute_energies(computed, KPOINTS, given[:, order], KPOINTS[order] - 1, 1)
    assert np.array_equal(corrected, np.concatenate([computed[:, :, :1], given], axis=2))
    with pytest.raises(InputError, match='do not resemble'):
        substitute_energies(computed, KPOINTS, given[:, order], KPOINTS, 1)
    with pytest.raises(InputError, match='lack the k-point'):
        substitute_energies(computed, KPOINTS, given[:, :50], KPOINTS[:50], 1)


def test_fit_recovers_a_window_from_noisy_projectabilities():
    generator = np.random.default_rng(0)
    energies = generator.uniform(-10, 30, (100, 20))
    noisy = Window('erfc', 12, 4).weights(energies) + generator.normal(0, 0.02, energies.shape)
    fit = fit_projectability(energies, noisy, np.ones(100))
    assert (fit.mu, fit.sigma) == pytest.approx((12, 4), abs=0.05)
