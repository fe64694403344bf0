"""Cheaper changes of state, for jobs and workchains alike. The daemon spends most of its time on them."""

from functools import cached_property
from typing import Any

from aiida.engine import Process


class ThriftyProcess(Process):
    """A process that does not repeat, at each change of its state, work whose result cannot have changed."""

    @cached_property
    def _encoded_inputs(self) -> dict[int, str]:
        return {}

    def encode_input_args(self, inputs: Any) -> str:
        """Return the inputs or the outputs as text. The inputs never change, and every checkpoint holds them."""
        if id(inputs) not in (id(self.raw_inputs), id(self.inputs)):
            return super().encode_input_args(inputs)
        if id(inputs) not in self._encoded_inputs:
            self._encoded_inputs[id(inputs)] = super().encode_input_args(inputs)
        return self._encoded_inputs[id(inputs)]

    def update_outputs(self) -> None:
        """Attach the new outputs. AiiDA would query for the stored ones even while there are none."""
        if self.outputs:
            super().update_outputs()
