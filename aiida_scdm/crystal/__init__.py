"""The crystal: its lattice, primitive cell, vacuum, moments and symmetry operations."""
