"""Tight-binding models whose properties are known in closed form."""

import itertools

import numpy as np

from aiida_scdm.crystal.symmetry import PAULI
from aiida_scdm.model.operator import Operator
from aiida_scdm.model.wannier import WannierModel
from aiida_scdm.properties.electrons import BandError, Electrons, PointGroup

HONEYCOMB = np.array([[2.5, 0, 0], [1.25, 2.5 * 3**0.5 / 2, 0], [0, 0, 10]])
SITES = np.array([[1 / 3, 1 / 3, 0], [2 / 3, 2 / 3, 0]]) @ HONEYCOMB
ERROR = BandError(1e-4, 1e-3)


def operator(hamiltonian, reach=1):
    """Return H(R) of a function of 2π times the fractional k-point."""
    vectors = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    points = 2 * np.pi * vectors / (2 * reach + 1)
    matrices = np.array([np.atleast_2d(hamiltonian(point)) for point in points])
    return Operator(vectors, np.tensordot(np.exp(-1j * vectors @ points.T), matrices, axes=1) / len(points))


def electrons(hamiltonian, cell, mesh, num_occupied, **more):
    more = {'error': ERROR, 'spin': 'spinor', 'symmetry': PointGroup.identity()} | more
    return Electrons(cell, mesh, [WannierModel(operator(hamiltonian))], num_occupied, **more)


def honeycomb(k, mass, second):
    """Haldane's model with a first hopping of 1 and an imaginary second one. Its gap closes at |mass| = 3√3 second."""
    first = 1 + np.exp(-1j * k[0]) + np.exp(-1j * k[1])
    diagonal = mass + 2 * second * (np.sin(k[0]) - np.sin(k[1]) + np.sin(k[1] - k[0]))
    return np.array([[diagonal, first], [first.conjugate(), -diagonal]])


def haldane(mass, second=0.1, **more):
    return electrons(lambda k: honeycomb(k, mass, second), HONEYCOMB, (8, 8, 1), 1, centres=SITES[None], **more)


def kane_mele(mass, second=0.1, rashba=0.0):
    def hamiltonian(k):
        matrix = np.kron(np.diag([1, 0]), honeycomb(k, mass, second))
        matrix += np.kron(np.diag([0, 1]), honeycomb(k, mass, -second))
        for vector in np.array([(0, 0, 0), (-1, 0, 0), (0, -1, 0)]):
            bond = SITES[1] + vector @ HONEYCOMB - SITES[0]
            flip = 1j * rashba * (PAULI[0] * bond[1] - PAULI[1] * bond[0]) / np.linalg.norm(bond)
            hop = np.kron(flip, [[0, np.exp(1j * k @ vector)], [0, 0]])
            matrix += hop + hop.conj().T
        return matrix

    return electrons(hamiltonian, HONEYCOMB, (8, 8, 1), 2, symmetry=PointGroup.identity(time_reversal=True))


def wilson_dirac(mass):
    """A cubic insulator. Its bands are inverted at those corners of the zone where Σ cos k > mass."""

    def hamiltonian(k):
        kinetic = np.kron(PAULI[0], np.tensordot(np.sin(k), PAULI, axes=1))
        return kinetic + (mass - np.cos(k).sum()) * np.kron(PAULI[2], np.eye(2))

    return electrons(hamiltonian, 3 * np.eye(3), (4, 4, 4), 2, symmetry=None)


def cubic_group():
    signs = itertools.product((1, -1), repeat=3)
    rotations = [np.diag(sign)[list(order)] for sign in signs for order in itertools.permutations(range(3))]
    return PointGroup(np.array(rotations * 2), np.repeat([False, True], len(rotations)))
