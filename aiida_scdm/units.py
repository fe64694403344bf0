"""The atomic units of pw.x's and Wannier90's files, in Å and eV."""

BOHR = 0.529177210903  # Å
RYDBERG = 13.605693122994  # eV
