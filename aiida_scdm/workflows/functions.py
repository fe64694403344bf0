"""The step that draws the functions of the kept try, `ctx.kept`, in real space."""

from aiida import orm
from aiida.engine import ToContext
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_scdm.calculations.functions import FunctionsCalculation
from aiida_scdm.workflows.ports import expose_job
from aiida_scdm.workflows.states import StatesWorkChain


class FunctionsSteps(StatesWorkChain):
    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        expose_job(spec, FunctionsCalculation, 'functions')
        spec.output('functions', valid_type=orm.FolderData, required=False, help='The files of `plot_functions`.')

    def should_plot(self) -> bool:
        return self.settings.plot_functions and not self.ctx.get('plotted')

    def run_functions(self) -> ToContext:
        kept, inputs = self.ctx.kept, self.exposed_inputs(FunctionsCalculation, 'functions', agglomerate=False)
        inputs |= {'parent_folder': kept['folder'], 'bloch': kept['bloch'], 'gauge': kept['gauge']}
        return self.launch('functions', FunctionsCalculation, inputs)

    def inspect_functions(self) -> None:
        """The model stands without its pictures, so a failure here is a warning."""
        child = self.ctx.child
        if child.is_finished_ok:
            self.out('functions', child.outputs.functions)
            warnings = child.outputs.warnings.get_list()
        elif failure := self.recover('functions'):
            warnings = [failure.message]
        else:
            return
        self.ctx.plotted = True
        for warning in warnings:
            self.warn(warning)
