"""The workchain `scdm.wannierize`."""

from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext, if_, while_
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_scdm.calculations.failures import INVALID_INPUT, SINGULAR_PROJECTIONS, TOO_FEW_BANDS
from aiida_scdm.calculations.interpolate import interpolate
from aiida_scdm.calculations.localize import LocalizeCalculation
from aiida_scdm.calculations.starts import atomic, fit_window, opf, scdm
from aiida_scdm.data.gauge import GaugeData
from aiida_scdm.data.tight_binding import TightBindingData
from aiida_scdm.workflows.functions import FunctionsSteps
from aiida_scdm.workflows.ports import expose_job
from aiida_scdm.workflows.wannier90 import Wannier90Steps

# Another window does not mend a model that misses the tolerance by more than this factor; more functions may.
_HOPELESS = 3.0
_STARTS = {'scdm': scdm, 'opf': opf, 'atomic': atomic}


class WannierizeWorkChain(Wannier90Steps, FunctionsSteps):
    """Wannier functions, a tight-binding model and bands of a crystal, each with its error, and nothing to choose."""

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        expose_job(spec, LocalizeCalculation, 'localize')
        spec.output('model', valid_type=TightBindingData, help='The refined H(R), as in `model_hr.dat`.')
        spec.output('unrefined_model', valid_type=TightBindingData, help='H(R) and f(H)(R) of the Wannier functions.')
        spec.output('gauge', valid_type=GaugeData, help='U(k), with the centres and spreads of the functions.')
        spec.output('projectability', valid_type=orm.ArrayData, help='The energy and projectability of each state.')
        spec.output('bands.wannier', valid_type=orm.BandsData, help='From Wannier interpolation of f(H).')
        spec.output('bands.tight_binding', valid_type=orm.BandsData, help='From `model`.')
        steps: Any = cls
        spec.outline(
            steps.setup,
            while_(steps.should_try)(
                while_(steps.lacks_states)(*cls.state_steps()),
                steps.start_try,
                while_(steps.should_localize)(steps.run_localization, steps.inspect_localization),
                if_(steps.has_gauge)(steps.judge_try),
            ),
            steps.choose_try,
            while_(steps.should_plot)(steps.run_functions, steps.inspect_functions),
            steps.results,
        )

    def setup(self) -> ExitCode | None:
        # `current` is the try under way, and `tries` are those that have ended, with or without a model.
        self.ctx.update(planned=None, current=None, tries=[], exhausted=False)
        refusal = super().setup()
        if self.settings.route == 'standard' or self.settings.plot_functions:
            self.ctx.bloch = None  # these need the wavefunctions themselves
        return refusal

    def should_try(self) -> bool:
        tries = self.ctx.tries
        if self.ctx.exhausted or len(tries) >= self.settings.max_tries:
            return False
        return not any('errors' in own and own['errors']['excess'] <= 1 for own in tries)

    def start_try(self) -> ExitCode | None:
        """Choose the next model, and compute its starting gauge."""
        ctx = self.ctx
        ctx.current = None
        if ctx.planned is None or ctx.planned['bloch'].uuid != ctx.bloch.uuid:
            outputs, refusal = self.call(fit_window, 'fit_window', bloch=ctx.bloch, parameters=self.inputs.parameters)
            if refusal:
                return self._ask_for_bands(str(refusal.message)) if refusal.status == TOO_FEW_BANDS else refusal
            attempts = [outputs.pop(name) for name in sorted(outputs) if name.startswith('attempt')]
            ctx.planned = {'bloch': ctx.bloch, 'attempts': attempts, **outputs}
        attempt = self._next_attempt()
        if attempt is None:
            ctx.exhausted = True
            return None
        grows = ctx.tries and attempt['num_wann'] > ctx.tries[-1]['attempt']['num_wann']
        if grows and attempt['num_bands'] < attempt['num_wann'] + 2:
            return self._ask_for_bands(f'{attempt["num_wann"]} functions need more bands.')
        ctx.current = {name: ctx.planned[name] for name in ('bloch', 'fit', 'projectability')} | {'attempt': attempt}
        ctx.current['folder'] = ctx.nscf.outputs.remote_folder if ctx.nscf else None
        if self.settings.route == 'native' and (refusal := self._start_gauge()):
            self._abandon_try(refusal)
            return None
        return self.prepare_wannier90(self._label('prepare_wannier90')) if self.uses_wannier90 else None

    def _start_gauge(self) -> ExitCode | None:
        current, method = self.ctx.current, self.settings.method
        inputs = {'bloch': current['bloch'], 'attempt': current['attempt']}
        if method == 'opf' and current['attempt']['num_bands'] > current['attempt']['num_wann']:
            outputs, refusal = self.call(scdm, self._label('scdm'), **inputs)
            if refusal:
                return refusal
            inputs['subspace'] = outputs['gauge']
        if method == 'opf':
            inputs['parameters'] = self.inputs.parameters
        outputs, refusal = self.call(_STARTS[method], self._label(method), **inputs)
        current.update(start=outputs.pop('gauge', None), **outputs)
        return refusal

    def _next_attempt(self) -> orm.Dict | None:
        tries, attempts = self.ctx.tries, self.ctx.planned['attempts']
        if not tries:
            return attempts[0]
        last, size = tries[-1], tries[-1]['attempt']['num_wann']
        larger = [attempt for attempt in attempts if attempt['num_wann'] > size]
        tried = [own['attempt'].uuid for own in tries]
        same = [attempt for attempt in attempts if attempt['num_wann'] == size and attempt.uuid not in tried]
        hopeless = 'errors' in last and last['errors']['excess'] > _HOPELESS
        has_more_bands = last['bloch'].uuid != self.ctx.bloch.uuid
        candidates = larger if larger and (hopeless or has_more_bands) else same + larger
        return candidates[0] if candidates else None

    def _label(self, step: str) -> str:
        return f'{step}_{len(self.ctx.tries) + 1}'

    def _ask_for_bands(self, reason: str) -> ExitCode | None:
        """Where there can be no more bands, the tries so far must do."""
        self.ctx.num_bands = self.ctx.bloch.count_computed_bands()
        refusal = self.handle_too_few_bands(reason)
        self.ctx.exhausted = refusal is not None
        return None if self.ctx.tries else refusal

    def _abandon_try(self, refusal: ExitCode) -> None:
        self.report(f'{self._label("try")}: {refusal.message}')
        self.ctx.tries.append(
            {'attempt': self.ctx.current['attempt'], 'bloch': self.ctx.bloch, 'refusal': list(refusal[:2])}
        )
        self.ctx.current = None

    def should_localize(self) -> bool:
        return self.ctx.current is not None and 'gauge' not in self.ctx.current

    def run_localization(self) -> ToContext:
        if self.uses_wannier90:
            return self.run_wannier90()
        inputs = self.exposed_inputs(LocalizeCalculation, 'localize', agglomerate=False)
        inputs |= {name: self.ctx.current[name] for name in ('bloch', 'start', 'attempt')}
        inputs['parameters'] = self.inputs.parameters
        return self.launch('localize', LocalizeCalculation, inputs, self._label('localize'))

    def inspect_localization(self) -> ExitCode | None:
        if self.uses_wannier90:
            return self.inspect_wannier90()
        child = self.ctx.child
        if child.exit_status == LocalizeCalculation.exit_codes.ERROR_NOT_CONVERGED.status:
            self.handle_unconverged_minimizer(child.outputs.gauge)
        elif child.is_finished_ok:
            self.ctx.current['gauge'] = child.outputs.gauge
        elif child.exit_status in (INVALID_INPUT, SINGULAR_PROJECTIONS):
            self._abandon_try(ExitCode(child.exit_status, child.exit_message))
        else:
            return self.recover('localize')
        return None

    def handle_unconverged_minimizer(self, gauge: GaugeData) -> None:
        """Go on once from where it stopped. After that the gauge stands, and the summary says so."""
        again = self.remedy(self._label('localize'), 'the spread has not converged', 'going on from there', {}, most=1)
        self.ctx.current['start' if again else 'gauge'] = gauge

    def has_gauge(self) -> bool:
        return self.ctx.current is not None

    def judge_try(self) -> ExitCode | None:
        current = self.ctx.current
        outputs, refusal = self.call(
            interpolate,
            self._label('interpolate'),
            **{name: current[name] for name in ('bloch', 'gauge', 'attempt')},
            kpoints=self.ctx.kpoints,
            parameters=self.inputs.parameters,
        )
        if refusal:
            return refusal
        errors = ', '.join(f'{kind} {eta:.2f} meV' for kind, eta in outputs['errors']['eta_zone'].items())
        outcome = f'η₂ across the zone: {errors}' if errors else 'the error is unknown'
        self.report(f'{self._label("try")}: {current["attempt"]["num_wann"]} functions; {outcome}')
        self.ctx.tries.append({**current, **outputs})
        # Without HT, nothing could tell a better model from a worse one.
        self.ctx.exhausted = not errors
        return None

    def choose_try(self) -> ExitCode | None:
        tries = self.ctx.tries
        finished = [own for own in tries if 'errors' in own]
        if not finished:
            return ExitCode(*tries[0]['refusal'])
        least = min(own['errors']['excess'] for own in finished)
        # If none meets the tolerance, more functions must earn their place.
        self.ctx.kept = next(own for own in finished if own['errors']['excess'] <= (1 if least <= 1 else 1.1 * least))
        return None

    def results(self) -> ExitCode | None:
        kept, tries = self.ctx.kept, self.ctx.tries
        self.out_many({name: kept[name] for name in ('model', 'unrefined_model', 'gauge', 'projectability')})
        self.out_many({f'bands.{kind}': kept[kind] for kind in ('wannier', 'tight_binding')})
        history = [
            {
                **own['attempt'].get_dict(),
                'eta': own['errors']['eta_zone'] if 'errors' in own else None,
                'failure': own['refusal'][1] if 'refusal' in own else None,
                'kept': own['attempt'].uuid == kept['attempt'].uuid,
            }
            for own in tries
        ]
        model = {name: kept[name] for name in ('attempt', 'fit', 'gauge', 'errors', 'wannier', 'tight_binding')}
        model |= {name: kept[name] for name in ('composition', 'lagrangian_spread') if name in kept}
        return self.conclude(kept['bloch'], history, model)
