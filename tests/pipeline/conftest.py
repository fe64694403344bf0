from functools import cache

import pytest
from five_cases import CASES, CHOICES, compute
from polar_cases import compute_polar, compute_spinors

import aiida_scdm as scdm


@pytest.fixture(scope='session')
def computed(tmp_path_factory):
    """A function from the name of one of the five cases to its runs of pw.x."""
    return cache(lambda name: compute(CASES[name], tmp_path_factory.mktemp(name)))


@pytest.fixture(scope='session')
def states_of(computed):
    """A function from that name to the states, with HT's bands where pw.x has computed the direct ones."""
    return cache(lambda name: scdm.read_espresso(computed(name).save, computed(name).kpoints))


@pytest.fixture(scope='session')
def model_of(states_of):
    """A function from that name to the automatic model."""
    return cache(lambda name: scdm.wannierize(states_of(name), tolerance=20.0, **CHOICES.get(name, {})))


@pytest.fixture(scope='session')
def polar(tmp_path_factory):
    """The states of AlAs, and its Berry curvature from pw.x."""
    return compute_polar(tmp_path_factory.mktemp('polar'))


@pytest.fixture(scope='session')
def spinors(tmp_path_factory):
    """A tiny run with spin-orbit coupling and no centre of inversion, and its valence model."""
    return compute_spinors(tmp_path_factory.mktemp('spinors'))
