"""From a crystal to stored Bloch states: the steps that both workchains begin with."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, if_
from aiida.engine.processes.workchains.workchain import WorkChainSpec
from aiida_quantumespresso.common.types import SpinType
from aiida_quantumespresso.workflows.protocols.utils import ProtocolMixin, recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_scdm.calculations.bloch import BlochCalculation
from aiida_scdm.calculations.failures import INVALID_INPUT, TOO_FEW_BANDS
from aiida_scdm.calculations.planning import list_kpoints, plan, plan_functions
from aiida_scdm.calculations.summary import summarize
from aiida_scdm.settings import Settings
from aiida_scdm.workflows import pw_steps
from aiida_scdm.workflows.builders import check_overrides, fill_builder
from aiida_scdm.workflows.ports import define_ports, parent_calculation
from aiida_scdm.workflows.recovery import RecoveringWorkChain
from aiida_scdm.workflows.reuse import rerun_builder

_MORE_BANDS = 1.4


class StatesWorkChain(ProtocolMixin, RecoveringWorkChain):
    """Each step fills a slot of the context. A handler empties slots, and the outline's loop fills them again."""

    needs_functions = True

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        define_ports(spec)

    @classmethod
    def state_steps(cls) -> tuple[Any, ...]:
        return (
            if_(cls.should_run_scf)(cls.run_scf, cls.inspect_scf),
            if_(cls.should_run_nscf)(cls.run_nscf, cls.inspect_nscf),
            if_(cls.should_read_spectrum)(cls.read_spectrum),
            if_(cls.should_run_bloch)(cls.run_bloch, cls.inspect_bloch),
            if_(cls.should_validate)(cls.run_validation, cls.inspect_validation),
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

    @cached_property
    def settings(self) -> Settings:
        return Settings(**self.inputs.parameters.get_dict())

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
        ctx.hybrid = pw_steps.is_hybrid(ctx.scf_parameters.get_dict())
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

    def _adopt_hybrid_scf(self, parent: orm.CalcJobNode) -> ExitCode | None:
        mesh = parent.inputs.kpoints.base.attributes
        if 'mesh' not in self.inputs:
            if mesh.get('mesh', None) is None or any(mesh.get('offset')):
                message = 'The hybrid-functional scf must have run on a mesh that holds Γ. Run it again on one.'
                return self.exit_codes.ERROR_PARENT_FOLDER_UNUSABLE.format(message=message)
            self.ctx.mesh = parent.inputs.kpoints
        self.ctx.nscf, self.ctx.num_bands = parent, parent.outputs.output_parameters['number_of_bands']
        if not self.ctx.scf_parameters.get('ELECTRONS', {}).get('diago_full_acc'):
            self.warn('The scf ran without diago_full_acc, so its empty bands are converged only loosely.')
        return None

    def warn(self, message: str) -> None:
        self.ctx.warnings.append(message)
        self.report(message)

    def lacks_states(self) -> bool:
        return self._lacks_mesh_states() or self._lacks_reference()

    def _lacks_mesh_states(self) -> bool:
        return self.ctx.bloch is None

    def _lacks_reference(self) -> bool:
        return self.settings.validate and self.ctx.reference is None

    def _launch_pw(self, step: str, parameters: Any, kpoints: orm.KpointsData | None) -> ToContext:
        ctx, inputs = self.ctx, self.exposed_inputs(PwBaseWorkChain, 'scf')
        pw = dict(inputs['pw'], structure=ctx.structure, pseudos=ctx.pseudos, parameters=parameters)
        if step != 'scf':
            pw['parent_folder'] = ctx.scf_folder
            pw |= {name: node for name, node in self._nscf_inputs().items() if name != 'parameters'}
            # Only an scf can have too few bands for its electrons.
            inputs['handler_overrides'] = orm.Dict({'sanity_check_insufficient_bands': {'enabled': False}})
        if kpoints is not None:
            inputs.pop('kpoints_distance', None)
            inputs['kpoints'] = kpoints
        if 'parallelization' not in pw and (pools := pw_steps.count_pools(pw, inputs.get('kpoints'), 48)) > 1:
            pw['parallelization'] = orm.Dict({'npool': pools})
        return self.launch(step, PwBaseWorkChain, {**inputs, 'pw': pw})

    def _nscf_inputs(self) -> Mapping[str, Any]:
        return self.inputs.get('nscf', {}).get('pw', {})

    def _nscf_parameters(self, calculation: str, num_bands: int, full_mesh: bool = False) -> orm.Dict:
        changes = self._nscf_inputs().get('parameters', orm.Dict()).get_dict()
        if self.ctx.get('careful_diagonalization'):
            changes = recursive_merge(changes, {'ELECTRONS': {'diagonalization': 'cg', 'diago_cg_maxiter': 200}})
        scf = self.ctx.scf_parameters.get_dict()
        return orm.Dict(pw_steps.nscf_parameters(scf, changes, calculation, num_bands, full_mesh))

    def _mesh_kpoints(self) -> orm.KpointsData:
        return (
            list_kpoints(self.ctx.mesh, metadata={'call_link_label': 'list_kpoints'})
            if self.ctx.full_mesh
            else self.ctx.mesh
        )

    def should_run_scf(self) -> bool:
        if self.ctx.scf_folder is not None and self.ctx.scf_folder.is_cleaned and self.lacks_states():
            self.handle_cleaned_parent()
        return self.ctx.scf_folder is None and self.lacks_states()

    def run_scf(self) -> ToContext:
        ctx = self.ctx
        if ctx.hybrid:
            parameters = pw_steps.hybrid_scf_parameters(ctx.scf_parameters.get_dict(), ctx.num_bands, ctx.full_mesh)
            return self._launch_pw('scf', orm.Dict(parameters), ctx.mesh)
        has_own = {'kpoints', 'kpoints_distance'} & set(self.inputs.scf)
        return self._launch_pw('scf', ctx.scf_parameters, None if has_own else ctx.mesh)

    def inspect_scf(self) -> ExitCode | None:
        child = self.ctx.child
        if not child.is_finished_ok:
            return self.recover('scf')
        self.ctx.scf_folder = child.outputs.remote_folder
        if self.ctx.hybrid:
            self.ctx.nscf = child
        return None if self._folder_exists(self.ctx.scf_folder, 'scf') else self.handle_cleaned_parent()

    def should_run_nscf(self) -> bool:
        return self._lacks_mesh_states() and self.ctx.scf_folder is not None and self.ctx.nscf is None

    def run_nscf(self) -> ToContext:
        parameters = self._nscf_parameters('nscf', self.ctx.num_bands, self.ctx.full_mesh)
        return self._launch_pw('nscf', parameters, self._mesh_kpoints())

    def inspect_nscf(self) -> ExitCode | None:
        child = self.ctx.child
        if not child.is_finished_ok:
            return self._recover_after_scf('nscf')
        if self._folder_exists(child.outputs.remote_folder, 'nscf') and not self.handle_unconverged_bands('nscf'):
            self.ctx.nscf = child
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
            return self.handle_too_few_bands(refusal.message) if refusal.status == TOO_FEW_BANDS else refusal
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
        elif child.exit_status == INVALID_INPUT and self.remedy(
            'bloch', child.exit_message, 'running pw.x again', {}, 1
        ):
            self._forget_states(disable_cache=True)
        else:
            return self.recover('bloch')
        return None

    def should_validate(self) -> bool:
        return self._lacks_reference() and self.ctx.bloch is not None and self.ctx.scf_folder is not None

    def run_validation(self) -> ToContext:
        bloch = self.ctx.bloch
        num_bands = int(bloch.get_array('num_excluded')) + bloch.get_shape('computed_energies')[2]
        return self._launch_pw('validate', self._nscf_parameters('bands', num_bands), self.ctx.kpoints)

    def inspect_validation(self) -> ExitCode | None:
        if not self.ctx.child.is_finished_ok:
            return self._recover_after_scf('validate')
        if not self.handle_unconverged_bands('validate'):
            self.ctx.reference = self.ctx.child.outputs.output_band
        return None

    def _recover_after_scf(self, step: str) -> ExitCode | None:
        if self.ctx.scf_folder.is_empty and self.remedy(step, 'the folder of the scf is gone', 'looking for it', {}, 1):
            return self.handle_cleaned_parent()
        return self.recover(step)

    def _folder_exists(self, folder: orm.RemoteData, step: str) -> bool:
        """Say whether a step's folder is still there. The cache also returns calculations whose folder is not."""
        source = folder.creator.base.caching.get_cache_source() if folder.creator else None
        if source is None:
            return True
        original = orm.load_node(source)
        if not (folder.is_cleaned or original.outputs.remote_folder.is_cleaned):
            return True
        for calculation in (original, folder.creator):
            calculation.base.caching.is_valid_cache = False
        self.remedy(step, 'the cache gave a cleaned folder', 'running it anew', {'metadata': {'disable_cache': True}})
        return False

    def _forget_states(self, disable_cache: bool = False) -> None:
        ctx = self.ctx
        ctx.nscf = ctx.spectrum = ctx.bloch = None
        if ctx.hybrid:
            ctx.scf_folder = None
        if disable_cache:
            step = 'scf' if ctx.hybrid else 'nscf'
            self.remedy(step, 'its files are unusable', 'running it anew', {'metadata': {'disable_cache': True}})

    def handle_cleaned_parent(self) -> None:
        self.remedy('scf', 'its folder was cleaned', 'running it again', {'metadata': {'disable_cache': True}})
        self.ctx.scf_folder = None
        if self.ctx.hybrid:
            self._forget_states()

    def handle_unconverged_bands(self, step: str) -> bool:
        """Return True if the step must run again."""
        if not pw_steps.has_unconverged_bands(self.ctx.child):
            return False
        if self.ctx.get('careful_diagonalization'):
            self.warn(f'pw.x left some eigenvalues of the {step} run unconverged, also with conjugate gradients.')
            return False
        self.report(f'{step}: some bands did not converge; running it again with conjugate gradients')
        self.ctx.careful_diagonalization = True
        return True

    def handle_too_few_bands(self, reason: str) -> ExitCode | None:
        """Ask pw.x for more bands, unless the user fixed their number."""
        ctx = self.ctx
        fixed = (
            self.settings.num_bands or 'eigenvalues' in self.inputs or (ctx.hybrid and 'parent_folder' in self.inputs)
        )
        num_bands = 2 * math.ceil(_MORE_BANDS * ctx.num_bands / 2)
        if fixed or not self.remedy('nscf', 'too few bands', f'{reason} Asking for {num_bands}.', {}):
            message = f'{reason} Raise `num_bands`, or lower `num_wann`.'
            return self.exit_codes.ERROR_TOO_FEW_BANDS.format(message=message)
        ctx.num_bands = num_bands
        self._forget_states()
        return None

    def handle_failed_unfolding(self, reason: str) -> None:
        self.warn(f'Unfolding by symmetry failed, so pw.x computed the full mesh. {reason}')
        self.ctx.full_mesh = True
        self._forget_states()

    def conclude(self, bloch: orm.Node, tries: list[dict[str, Any]], model: Mapping[str, orm.Node]) -> ExitCode | None:
        """Attach the summary and the bands that need no model, clean up, and judge the result."""
        ctx = self.ctx
        outputs, _ = self.call(
            summarize,
            'summarize',
            structure=self.inputs.structure,
            parameters=self.inputs.parameters,
            bloch=bloch,
            kpoints=ctx.kpoints,
            history=orm.Dict({'warnings': ctx.warnings, 'tries': tries}),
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
