"""Bands between the points of the mesh, and their error."""
