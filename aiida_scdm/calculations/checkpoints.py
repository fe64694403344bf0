"""Cheaper checkpoints, for jobs and workchains alike."""

from functools import cached_property
from typing import Any

from aiida.engine import Process


class InputsEncodedOnce(Process):
    """A process that turns its inputs into YAML only once. They never change, and every checkpoint holds them twice."""

    @cached_property
    def _encoded_inputs(self) -> dict[int, str]:
        return {}

    def encode_input_args(self, inputs: Any) -> str:
        """Return the inputs or the outputs as text."""
        if id(inputs) not in (id(self.raw_inputs), id(self.inputs)):
            return super().encode_input_args(inputs)
        if id(inputs) not in self._encoded_inputs:
            self._encoded_inputs[id(inputs)] = super().encode_input_args(inputs)
        return self._encoded_inputs[id(inputs)]
