"""Bloch states in plane waves: pseudopotentials, unfolding, overlaps and projections."""
