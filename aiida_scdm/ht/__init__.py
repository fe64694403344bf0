"""Hamiltonian transformation (HT): bands between the points of the mesh, without Wannier functions."""
