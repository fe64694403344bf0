"""Wannier90's files, as its user guide for version 3.1 describes them."""
