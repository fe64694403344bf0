"""The models to try for `conduction_only`: the empty bands of each whole model."""

from dataclasses import replace

from aiida_scdm.bloch.states import BlochStates
from aiida_scdm.errors import InputError
from aiida_scdm.model.distance import REACH
from aiida_scdm.selection.attempts import Attempt
from aiida_scdm.selection.parts import Part


def conduction_attempts(wholes: list[Attempt], states: BlochStates) -> list[Attempt]:
    """Return each whole model without its valence bands."""
    num_valence = states.num_valence
    energies = states.computed_energies
    mid_gap = float(energies[..., num_valence - 1].max() + energies[..., num_valence].min()) / 2
    if wholes[0].frozen_max is None or wholes[0].frozen_max <= states.level:
        raise InputError(
            f'The conduction bands begin at {states.level:.2f} eV, above the frozen window. Raise `frozen_max`.'
        )
    return [
        replace(
            whole,
            num_wann=whole.num_wann - num_valence,
            frozen_min=mid_gap,
            parts=(Part(first_band=num_valence),) * states.num_channels,
            judged=(mid_gap, states.level + REACH),
        )
        for whole in wholes
    ]
