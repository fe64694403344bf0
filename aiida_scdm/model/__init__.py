"""Operators between Wannier functions, and the bands that they give."""
