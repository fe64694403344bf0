"""From a crystal to stored Bloch states: the steps that both workchains begin with."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_
from aiida.engine.processes.workchains.workchain import WorkChainSpec
from aiida_quantumespresso.common.types import SpinType
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin

from aiida_scdm.calculations.bloch import BlochCalculation
from aiida_scdm.calculations.failures import INVALID_INPUT, TOO_FEW_BANDS
from aiida_scdm.calculations.planning import plan, plan_functions
from aiida_scdm.calculations.summary import summarize
from aiida_scdm.workflows import pw_inputs
from aiida_scdm.workflows.builders import check_overrides, fill_builder
from aiida_scdm.workflows.ports import define_ports, parent_calculation
from aiida_scdm.workflows.pw_steps import PwSteps
from aiida_scdm.workflows.reuse import rerun_builder


class StatesWorkChain(ProtocolMixin, PwSteps):
    """Each step fills a slot of the context. A handler empties slots, and the outline's loop fills them again."""

    needs_functions = True

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        define_ports(spec)

    @classmethod
    def state_steps(cls) -> tuple[Any, ...]:
        steps: Any = cls
        return (
            if_(steps.should_run_scf)(steps.run_scf, steps.inspect_scf),
            if_(steps.should_run_nscf)(steps.run_nscf, steps.inspect_nscf),
            if_(steps.should_read_spectrum)(steps.read_spectrum),
            if_(steps.should_run_bloch)(steps.run_bloch, steps.inspect_bloch),
            if_(steps.should_validate)(steps.run_validation, steps.inspect_validation),
        )

    @classmethod
    def get_protocol_filepath(cls) -> Path:
        return Path(__file__).with_name('protocols.yaml')

    @classmethod
    def get_builder_from_protocol(
        cls,
        codes: Mapping[str, Any],
        structure: orm.StructureData,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        spin_type: SpinType = SpinType.NONE,
        initial_magnetic_moments: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Return a builder that is ready to launch.

        :param codes: codes or their labels, by role: `pw`, `job` (`aiida-scdm-job`) and, where the settings need
            them, `projwfc`, `pw2wannier90` and `wannier90`.
        :param overrides: `parameters`, `pseudo_family` or `pseudos` with `cutoffs`, `scf`, `nscf`, `clean_workdir`.
        :param initial_magnetic_moments: for each kind, a number along z or a Cartesian vector, in μB.
        :param options: `metadata.options` of every job, with the resources of pw.x.
        """
        inputs, moments = cls.get_protocol_inputs(protocol), initial_magnetic_moments
        return fill_builder(
            cls.get_builder(), inputs, check_overrides(overrides), codes, structure, spin_type, moments, options
        )

    @classmethod
    def get_builder_from_result(
        cls,
        node: orm.WorkChainNode,
        overrides: Mapping[str, Any] | None = None,
        *,
        codes: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        mesh: orm.KpointsData | None = None,
        bands_kpoints: orm.KpointsData | None = None,
        reuse: bool = True,
    ) -> ProcessBuilder:
        """Return a builder for an earlier run with changes, which repeats only the steps that they touch.

        A parameter set to None becomes automatic again. With `reuse=False`, every step runs anew.
        """
        return rerun_builder(node, overrides, codes, options, {'mesh': mesh, 'bands_kpoints': bands_kpoints}, reuse)

    def setup(self) -> ExitCode | None:
        ctx, pw = self.ctx, self.inputs.scf.pw
        ctx.scf_folder, stored = self.inputs.get('parent_folder'), self.inputs.get('stored', {})
        parent = parent_calculation(ctx.scf_folder)
        ctx.scf_parameters, ctx.pseudos = (
            (parent.inputs.parameters, dict(parent.inputs.pseudos)) if parent else (pw.parameters, dict(pw.pseudos))
        )
        common = {'structure': self.inputs.structure, 'parameters': self.inputs.parameters}
        planned, refusal = self.call(plan, 'plan', **common, scf_parameters=ctx.scf_parameters, **ctx.pseudos)
        if refusal:
            return refusal
        ctx.counts, ctx.num_bands = planned['counts'], planned['counts']['num_bands']
        ctx.mesh, ctx.kpoints = (
            self.inputs.get('mesh', planned['mesh']),
            self.inputs.get('bands_kpoints', planned['path']),
        )
        ctx.structure = self.inputs.structure if ctx.scf_folder else planned.get('aligned', self.inputs.structure)
        ctx.hybrid = pw_inputs.is_hybrid(ctx.scf_parameters.get_dict())
        ctx.full_mesh = self.settings.route == 'standard' or not self.settings.symmetry
        ctx.bloch, ctx.reference = stored.get('bloch'), stored.get('reference')
        ctx.nscf = ctx.spectrum = ctx.eigenvalues = None
        ctx.warnings = []
        if parent:
            ctx.structure = (
                parent.outputs.output_structure if 'output_structure' in parent.outputs else parent.inputs.structure
            )
            if ctx.hybrid:
                return self._adopt_hybrid_scf(parent)
        return None

    def should_read_spectrum(self) -> bool:
        return self._lacks_mesh_states() and self.ctx.nscf is not None and self.ctx.spectrum is None

    def read_spectrum(self) -> ExitCode | None:
        ctx = self.ctx
        outputs, refusal = self.call(
            plan_functions,
            'plan_functions',
            bands=ctx.nscf.outputs.output_band,
            pw_results=ctx.nscf.outputs.output_parameters,
            parameters=self.inputs.parameters,
            counts=ctx.counts if self.needs_functions else None,
            eigenvalues=self.inputs.get('eigenvalues'),
        )
        if refusal:
            return self.handle_too_few_bands(str(refusal.message)) if refusal.status == TOO_FEW_BANDS else refusal
        ctx.spectrum, ctx.eigenvalues = outputs['spectrum'], outputs.get('eigenvalues')
        return None

    def should_run_bloch(self) -> bool:
        return self._lacks_mesh_states() and self.ctx.spectrum is not None and self.settings.route == 'native'

    def run_bloch(self) -> ToContext:
        ctx, inputs = self.ctx, self.exposed_inputs(BlochCalculation, 'bloch', agglomerate=False)
        inputs |= {'mesh': ctx.mesh, 'bands_kpoints': ctx.kpoints, 'spectrum': ctx.spectrum}
        if self.needs_functions:
            inputs['parameters'] = self.inputs.parameters
        if ctx.eigenvalues is not None:
            inputs['eigenvalues'] = ctx.eigenvalues
        return self.launch('bloch', BlochCalculation, {**inputs, 'parent_folder': ctx.nscf.outputs.remote_folder})

    def inspect_bloch(self) -> ExitCode | None:
        child = self.ctx.child
        if child.is_finished_ok:
            self.ctx.bloch = child.outputs.bloch
        elif child.exit_status == BlochCalculation.exit_codes.ERROR_UNFOLDING_FAILED.status and not self.ctx.full_mesh:
            self.handle_failed_unfolding(child.exit_message)
        elif child.exit_status != INVALID_INPUT or not self.handle_damaged_files(child.exit_message):
            return self.recover('bloch')
        return None

    def handle_damaged_files(self, reason: str) -> bool:
        if again := self.remedy('bloch', reason, 'running pw.x again', {}, most=1):
            self._forget_states(disable_cache=True)
        return again

    def handle_failed_unfolding(self, reason: str) -> None:
        self.warn(f'Unfolding by symmetry failed, so pw.x computed the full mesh. {reason}')
        self.ctx.full_mesh = True
        self._forget_states()

    def conclude(self, bloch: orm.Node, tries: list[dict[str, Any]], model: Mapping[str, orm.Node]) -> ExitCode | None:
        """Attach the summary and the bands that need no model, clean up, and judge the result."""
        ctx = self.ctx
        history = {'warnings': ctx.warnings, 'tries': tries}
        history['pseudos'] = {kind: node.filename for kind, node in ctx.pseudos.items()}
        history['cutoffs'] = {name: ctx.scf_parameters['SYSTEM'].get(name) for name in ('ecutwfc', 'ecutrho')}
        outputs, _ = self.call(
            summarize,
            'summarize',
            structure=self.inputs.structure,
            parameters=self.inputs.parameters,
            bloch=bloch,
            kpoints=ctx.kpoints,
            history=orm.Dict(history),
            reference=ctx.reference,
            **model,
        )
        summary = outputs.pop('summary')
        self.out_many({'summary': summary, 'bloch': bloch, **{f'bands.{kind}': node for kind, node in outputs.items()}})
        if self.inputs.clean_workdir:
            self.clean_folders()
        if summary['flagged']:
            message = next(warning for warning in summary['warnings'] if 'tolerance' in warning)
            return self.exit_codes.WARNING_TOLERANCE_EXCEEDED.format(message=message)
        return None
