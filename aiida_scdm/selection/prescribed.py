"""A model that the user's own files prescribe, where the other attempts follow from the energies."""

from dataclasses import dataclass

from aiida_scdm.arrays import BoolArray, Mesh, RealArray
from aiida_scdm.gauge.orbitals import Orbitals
from aiida_scdm.gauge.wannier90_iterations import Schedule
from aiida_scdm.model.operator import WignerSeitz
from aiida_scdm.selection.attempts import Attempt


@dataclass(frozen=True)
class Prescribed(Attempt):
    """The model of a `.win` file. It has one spin channel, and the masks have the axes (mesh point, band)."""

    frozen_states: BoolArray
    outer_states: BoolArray
    orbitals: Orbitals | None  # of the .amn file
    names_orbitals: bool  # each function must stay the orbital that it starts as
    schedule: Schedule
    offset: RealArray  # fractional, of the mesh's first point
    use_ws_distance: bool  # false: the Wigner-Seitz cell is that of the origin, for every pair of functions
    wants_transform: bool = True

    @property
    def is_isolated(self) -> bool:
        """Whether the model holds all its bands whole."""
        return self.num_bands == self.num_wann

    @property
    def starts_at_first_band(self) -> bool:
        """Whether the model is known to hold the first band whole, as the transform needs."""
        return self.is_isolated or bool(self.frozen_states[:, 0].all() and self.frozen_max is not None)

    def frozen(self, energies: RealArray) -> BoolArray:
        """Return which states are frozen."""
        return self.frozen_states

    def supercell(self, centres: RealArray, cell: RealArray, mesh: Mesh) -> WignerSeitz:
        """Return the lattice vectors that Wannier90 gives to functions at these Cartesian centres."""
        if not self.use_ws_distance:
            centres = 0 * centres
        return WignerSeitz.around(centres, cell, mesh)
