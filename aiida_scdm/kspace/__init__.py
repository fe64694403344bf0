"""Meshes, neighbours and paths in reciprocal space."""
