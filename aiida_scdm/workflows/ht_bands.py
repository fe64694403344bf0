"""The workchain `scdm.ht_bands`."""

from aiida.engine import ExitCode, while_
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_scdm.workflows.states import StatesWorkChain


class HtBandsWorkChain(StatesWorkChain):
    """Bands of a crystal by Hamiltonian transformation, with their error and without Wannier functions."""

    needs_functions = False

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.outline(cls.setup, while_(cls.lacks_states)(*cls.state_steps()), cls.results)  # type: ignore[arg-type]

    def results(self) -> ExitCode | None:
        return self.conclude(self.ctx.bloch, [], {})
