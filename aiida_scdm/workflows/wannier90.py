"""The steps that run Wannier90's own chain of programs: the standard route, and `wannier90.x` as the localizer."""

from typing import Any

from aiida import orm
from aiida.common import EntryPointError
from aiida.engine import ExitCode, ToContext, if_
from aiida.engine.processes.workchains.workchain import WorkChainSpec
from aiida.plugins import CalculationFactory
from aiida_quantumespresso.calculations.projwfc import ProjwfcCalculation
from aiida_quantumespresso.calculations.pw2wannier90 import Pw2wannier90Calculation

from aiida_scdm.calculations.planning import read_pseudo
from aiida_scdm.calculations.wannier90 import Wannier90Calculation
from aiida_scdm.calculations.wannier90_steps import collect_gauge, collect_states, prepare_matrices, prepare_standard
from aiida_scdm.workflows.ports import expose_job
from aiida_scdm.workflows.states import StatesWorkChain

_THEIR_PLUGIN = 'wannier90.wannier90'
_JOBS = {'projwfc': ProjwfcCalculation, 'pw2wannier90': Pw2wannier90Calculation, 'wannier90': Wannier90Calculation}


def wannier90_process(code: orm.AbstractCode) -> Any:
    """Return aiida-wannier90's calculation for a code of that plugin, and else ours. They take the same inputs."""
    return CalculationFactory(_THEIR_PLUGIN) if code.default_calc_job_plugin == _THEIR_PLUGIN else Wannier90Calculation


class Wannier90Steps(StatesWorkChain):
    """`ctx.current` is the try under way. Its `jobs` are the finished ones, by label."""

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        for namespace, job in _JOBS.items():
            expose_job(spec, job, namespace)

    @classmethod
    def state_steps(cls) -> tuple[Any, ...]:
        steps: Any = cls
        return (*super().state_steps(), if_(steps.should_project)(steps.run_projwfc, steps.inspect_projwfc))

    @property
    def uses_wannier90(self) -> bool:
        return self.settings.chosen_localizer == 'wannier90'

    def setup(self) -> ExitCode | None:
        try:
            if self.uses_wannier90:
                wannier90_process(self.inputs.wannier90.code)
        except EntryPointError:
            message = 'The code of wannier90.x is for aiida-wannier90. Install that, or use a code for scdm.wannier90.'
            return self.exit_codes.ERROR_INVALID_CHOICE.format(message=message)
        return super().setup()

    def should_project(self) -> bool:
        return self.settings.route == 'standard' and self.ctx.bloch is None and self.ctx.spectrum is not None

    def run_projwfc(self) -> ToContext | None:
        if not all(read_pseudo(node).orbitals for node in self.ctx.pseudos.values()):
            self.warn('A pseudopotential has no orbitals for projwfc.x, so the window follows from counting bands.')
            self.ctx.child = None
            return None
        # Its densities of states are of no use here, so their grid is coarse.
        return self._launch_beside_nscf('projwfc', 'projwfc', parameters=orm.Dict({'PROJWFC': {'deltae': 1.0}}))

    def inspect_projwfc(self) -> ExitCode | None:
        ctx = self.ctx
        if ctx.child is not None and not ctx.child.is_finished_ok:
            return self.recover('projwfc')
        outputs = ctx.child.outputs if ctx.child else {}
        results, refusal = self.call(
            collect_states,
            'collect_states',
            structure=ctx.structure,
            mesh=ctx.mesh,
            bands=ctx.eigenvalues or ctx.nscf.outputs.output_band,
            spectrum=ctx.spectrum,
            counts=ctx.counts,
            **{name: outputs[name] for name in outputs if name.startswith('projections')},
        )
        ctx.bloch = results.get('bloch')
        return refusal

    def prepare_wannier90(self, label: str) -> ExitCode | None:
        current = self.ctx.current
        inputs = {'bloch': current['bloch'], 'attempt': current['attempt'], 'parameters': self.inputs.parameters}
        if self.settings.route == 'standard':
            prepared, refusal = self.call(prepare_standard, label, **inputs, bands=self.ctx.nscf.outputs.output_band)
        else:
            prepared, refusal = self.call(prepare_matrices, label, **inputs, start=current['start'])
        current.update(prepared=prepared, jobs={})
        return refusal

    def run_wannier90(self) -> ToContext:
        """Launch the next job. The channels take turns, because pw2wannier90.x writes into the folder of the nscf."""
        prepared, jobs = self.ctx.current['prepared'], self.ctx.current['jobs']
        label, channel = self._missing_jobs()[0]
        if label.startswith('pw2wannier90'):
            nnkp = jobs['neighbours'].outputs.nnkp_file
            parameters = prepared[f'pw2wannier90_{channel}']
            return self._launch_beside_nscf('pw2wannier90', label, parameters=parameters, nnkp_file=nnkp)
        inputs = self.exposed_inputs(Wannier90Calculation, 'wannier90', agglomerate=False)
        inputs |= {name: prepared[name] for name in ('structure', 'kpoints', 'parameters')}
        if label == 'neighbours':
            inputs |= {'parameters': prepared['setup'], 'settings': orm.Dict({'postproc_setup': True})}
        else:
            inputs['projections'] = prepared[f'projections_{channel}']
            if self.settings.route == 'standard':
                inputs['remote_input_folder'] = jobs[f'pw2{label}'].outputs.remote_folder
            else:
                inputs['local_input_folder'] = prepared[f'matrices_{channel}']
        process = wannier90_process(inputs['code'])
        options = {**inputs['metadata']['options']}
        options['parser_name'] = process.spec_options['parser_name'].default
        inputs['metadata'] = {**inputs['metadata'], 'options': options}
        return self.launch('wannier90', process, inputs, label)

    def inspect_wannier90(self) -> ExitCode | None:
        current, (label, _) = self.ctx.current, self._missing_jobs()[0]
        if not self.ctx.child.is_finished_ok:
            return self.recover('pw2wannier90' if label.startswith('pw2wannier90') else 'wannier90')
        current['jobs'][label] = self.ctx.child
        if self._missing_jobs():
            return None
        finals = [job for name, job in current['jobs'].items() if name.startswith('wannier90')]
        inputs = {
            f'retrieved_{n}': job.outputs.retrieved for n, job in enumerate(sorted(finals, key=lambda job: job.pk))
        }
        inputs |= {'bloch': current['bloch'], 'kpoints': current['prepared']['kpoints']}
        current['gauge'] = self.call(collect_gauge, 'collect_gauge', **inputs)[0]['gauge']
        return None

    def _missing_jobs(self) -> list[tuple[str, int]]:
        """Return the label and the channel of each job that has yet to run."""
        current, standard = self.ctx.current, self.settings.route == 'standard'
        spins = ('_up', '_down') if len(current['attempt']['windows']) == 2 else ('',)
        programs = ('pw2wannier90', 'wannier90') if standard else ('wannier90',)
        jobs = [(program + spin, channel) for channel, spin in enumerate(spins) for program in programs]
        return [job for job in [('neighbours', 0)] * standard + jobs if job[0] not in current['jobs']]

    def _launch_beside_nscf(self, step: str, label: str, **inputs: Any) -> ToContext:
        inputs |= self.exposed_inputs(_JOBS[step], step, agglomerate=False)
        inputs['parent_folder'] = self.ctx.nscf.outputs.remote_folder
        return self.launch(step, _JOBS[step], {**inputs, 'settings': orm.Dict({'PARENT_FOLDER_SYMLINK': True})}, label)
