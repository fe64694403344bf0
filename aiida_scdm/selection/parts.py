"""What a model that holds only a part of the spectrum takes of one spin channel."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Part:
    """Bands count from 0, at the first that is not excluded. Energies are in eV.

    A part is either an isolated run of bands, which is kept whole, or is given by its windows.
    """

    first_band: int | None = None  # for which the model's first band stands, if that is the same at every k-point
    is_isolated: bool = False
    outer_min: float | None = None
    outer_max: float | None = None
    frozen_max: float | None = None
    least_weight: float | None = None  # in the model's orbitals, of a state that is frozen
