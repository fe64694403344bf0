"""Bloch states in plane waves: mesh, neighbours, symmetry, overlaps and projections."""
