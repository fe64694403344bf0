"""The steps that run pw.x, and the handlers of what goes wrong in them."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ToContext
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain

from aiida_scdm.calculations.planning import list_kpoints
from aiida_scdm.settings import Settings
from aiida_scdm.workflows import pw_inputs
from aiida_scdm.workflows.recovery import RecoveringWorkChain, last_job

_MORE_BANDS = 1.4
_CONJUGATE_GRADIENTS = {'ELECTRONS': {'diagonalization': 'cg', 'diago_cg_maxiter': 200}}


class PwSteps(RecoveringWorkChain):
    """They fill `scf_folder`, `nscf` and `reference` in the context, which `StatesWorkChain.setup` lays out."""

    @cached_property
    def settings(self) -> Settings:
        return Settings(**self.inputs.parameters.get_dict())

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
        if ctx.get('careful_diagonalization'):
            parameters = orm.Dict(recursive_merge(parameters.get_dict(), _CONJUGATE_GRADIENTS))
        pw = dict(inputs['pw'], structure=ctx.structure, pseudos=ctx.pseudos, parameters=parameters)
        if step != 'scf':
            pw['parent_folder'] = ctx.scf_folder
            pw |= {name: node for name, node in self._nscf_inputs().items() if name != 'parameters'}
            # Only an scf can have too few bands for its electrons.
            inputs['handler_overrides'] = orm.Dict({'sanity_check_insufficient_bands': {'enabled': False}})
        if kpoints is not None:
            inputs.pop('kpoints_distance', None)
            inputs['kpoints'] = kpoints
        if 'parallelization' not in pw and (pools := pw_inputs.count_pools(pw, inputs.get('kpoints'), 48)) > 1:
            pw['parallelization'] = orm.Dict({'npool': pools})
        return self.launch(step, PwBaseWorkChain, {**inputs, 'pw': pw})

    def _nscf_inputs(self) -> Mapping[str, Any]:
        return self.inputs.get('nscf', {}).get('pw', {})

    def _nscf_parameters(self, calculation: str, num_bands: int, full_mesh: bool = False) -> orm.Dict:
        changes = self._nscf_inputs().get('parameters', orm.Dict()).get_dict()
        scf = self.ctx.scf_parameters.get_dict()
        return orm.Dict(pw_inputs.nscf_parameters(scf, changes, calculation, num_bands, full_mesh))

    def should_run_scf(self) -> bool:
        if self.ctx.scf_folder is not None and self.ctx.scf_folder.is_cleaned and self.lacks_states():
            self.handle_cleaned_parent()
        return self.ctx.scf_folder is None and self.lacks_states()

    def run_scf(self) -> ToContext:
        ctx = self.ctx
        if ctx.hybrid:
            parameters = pw_inputs.hybrid_scf_parameters(ctx.scf_parameters.get_dict(), ctx.num_bands, ctx.full_mesh)
            return self._launch_pw('scf', orm.Dict(parameters), ctx.mesh)
        has_own = {'kpoints', 'kpoints_distance'} & set(self.inputs.scf)
        return self._launch_pw('scf', ctx.scf_parameters, None if has_own else ctx.mesh)

    def inspect_scf(self) -> ExitCode | None:
        child = self.ctx.child
        if not child.is_finished_ok:
            return None if self.handle_crashed_solver('scf') else self.recover('scf')
        self.ctx.scf_folder = child.outputs.remote_folder
        if self.ctx.hybrid:
            self.ctx.nscf = child
        if not self._folder_exists(self.ctx.scf_folder, 'scf'):
            self.handle_cleaned_parent()
        return None

    def should_run_nscf(self) -> bool:
        return self._lacks_mesh_states() and self.ctx.scf_folder is not None and self.ctx.nscf is None

    def run_nscf(self) -> ToContext:
        parameters = self._nscf_parameters('nscf', self.ctx.num_bands, self.ctx.full_mesh)
        kpoints = self.ctx.mesh
        if self.ctx.full_mesh:
            kpoints = self.call(list_kpoints, 'list_kpoints', mesh=kpoints)[0]['kpoints']
        return self._launch_pw('nscf', parameters, kpoints)

    def inspect_nscf(self) -> ExitCode | None:
        child = self.ctx.child
        if not child.is_finished_ok:
            return self._recover_after_scf('nscf')
        if self._folder_exists(child.outputs.remote_folder, 'nscf') and not self.handle_unconverged_bands('nscf'):
            self.ctx.nscf = child
        return None

    def should_validate(self) -> bool:
        return self._lacks_reference() and self.ctx.bloch is not None and self.ctx.scf_folder is not None

    def run_validation(self) -> ToContext:
        num_bands = self.ctx.bloch.count_computed_bands()
        return self._launch_pw('validate', self._nscf_parameters('bands', num_bands), self.ctx.kpoints)

    def inspect_validation(self) -> ExitCode | None:
        if not self.ctx.child.is_finished_ok:
            return self._recover_after_scf('validate')
        if not self.handle_unconverged_bands('validate'):
            self.ctx.reference = self.ctx.child.outputs.output_band
        return None

    def _recover_after_scf(self, step: str) -> ExitCode | None:
        if self.ctx.scf_folder.is_empty and self.remedy(step, 'the folder of the scf is gone', 'looking for it', {}, 1):
            self.handle_cleaned_parent()
            return None
        return None if self.handle_crashed_solver(step) else self.recover(step)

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
        if not pw_inputs.has_unconverged_bands(self.ctx.child):
            return False
        if self.ctx.get('careful_diagonalization'):
            self.warn(f'pw.x left some eigenvalues of the {step} run unconverged, also with conjugate gradients.')
            return False
        self.report(f'{step}: some bands did not converge; running it again with conjugate gradients')
        self.ctx.careful_diagonalization = True
        return True

    def handle_crashed_solver(self, step: str) -> bool:
        """Some BLAS builds crash on Davidson's matrices of certain sizes, and would do so again."""
        job = last_job(self.ctx.child)
        if self.ctx.get('careful_diagonalization') or not job or 'SIGSEGV' not in (job.get_scheduler_stderr() or ''):
            return False
        self.report(f'{step}: pw.x crashed; running it again with conjugate gradients')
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
