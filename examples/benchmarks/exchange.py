"""Exchange constants by the magnetic force theorem, with and without the spin's effect on the hoppings.

    python exchange.py RESULT

RESULT is a collinear run with `--orbitals auto` and one atom in its cell. Δ is the difference of the two spins' H.
TB2J turns the part of Δ on the atom. The second column also turns half of each hopping in Δ that ends on the atom.
"""

import argparse
import itertools

import numpy as np

import aiida_scdm as scdm
from aiida_scdm.kspace.mesh import mesh_kpoints

MESH = (17, 17, 17)
TEMPERATURE = 0.0517  # eV, which is 600 K
NUM_FREQUENCIES = 300
NUM_SHELLS = 2


def neighbour_cells(cell: np.ndarray) -> np.ndarray:
    """Return one lattice vector of each of the nearest shells."""
    vectors = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    firsts = np.unique(np.linalg.norm(vectors @ cell, axis=1).round(3), return_index=True)[1]
    return vectors[firsts[1 : 1 + NUM_SHELLS]]


def exchange_constants(model: scdm.Model, vectors: np.ndarray, on_site_only: bool) -> np.ndarray:
    """Return J(R) in meV, as the sum of Tr[Δ₀ G↑ Δ_R G↓] over the Matsubara frequencies."""
    kpoints = mesh_kpoints(MESH)
    hamiltonians = model.hamiltonian(kpoints)
    splitting = hamiltonians[0] - hamiltonians[1]
    if on_site_only:
        splitting = splitting.mean(axis=0)
    phases = np.exp(-2j * np.pi * vectors @ kpoints.T) / len(kpoints)
    identity = np.eye(hamiltonians.shape[-1])
    fermi_energy = model.properties()['fermi_energy']

    total = np.zeros(len(vectors))
    for frequency in np.pi * TEMPERATURE * (2 * np.arange(NUM_FREQUENCIES) + 1):
        up, down = np.linalg.inv((fermi_energy + 1j * frequency) * identity - hamiltonians)
        # Each atom's Δ is (PΔ + ΔP)/2 with its projector P, which makes four terms.
        terms = [
            (splitting @ up @ splitting, down),
            (splitting @ up, splitting @ down),
            (up @ splitting, down @ splitting),
            (up, splitting @ down @ splitting),
        ]
        for forth, back in terms:
            total += np.einsum('rmn,rnm->r', np.tensordot(phases, forth, 1), np.tensordot(phases.conj(), back, 1)).real
    return -1000 * TEMPERATURE / 2 * total / len(terms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('result')
    model = scdm.load(parser.parse_args().result)
    vectors = neighbour_cells(model.cell)
    distances = np.linalg.norm(vectors @ model.cell, axis=1)
    on_site = exchange_constants(model, vectors, on_site_only=True)
    whole = exchange_constants(model, vectors, on_site_only=False)
    print('| Distance (Å) | Δ on the atom (meV) | All of Δ (meV) |\n| --- | --- | --- |')
    for row in zip(distances, on_site, whole, strict=True):
        print('| {:.2f} | {:.1f} | {:.1f} |'.format(*row))


if __name__ == '__main__':
    main()
