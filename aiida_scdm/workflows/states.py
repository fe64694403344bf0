"""The workchain `scdm.states`. Everything about pw.x is here or below."""

import math
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessHandlerReport, ToContext, process_handler
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_scdm.calculations.bloch import BlochCalculation
from aiida_scdm.calculations.failures import TOO_FEW_BANDS
from aiida_scdm.calculations.meshes import move_ht_bands, plan_meshes
from aiida_scdm.calculations.planning import list_kpoints, plan, plan_functions
from aiida_scdm.data.bloch import BlochData
from aiida_scdm.selection.meshes import checkable, covers, has_improved
from aiida_scdm.workflows import meshes, optional_spin, ports, pw_inputs
from aiida_scdm.workflows.builders import CrystalBuilders
from aiida_scdm.workflows.causes import program_error
from aiida_scdm.workflows.graph import add_warning, final_structure, last_job, outputs_of, pw_job, scf_job
from aiida_scdm.workflows.pw import PwRestartWorkChain
from aiida_scdm.workflows.recovery import changeable, failed_with, overrides_for
from aiida_scdm.workflows.steps import Outcome, StepsWorkChain, call, exit_code_of

_MORE_BANDS = 1.4
_SCF_POINTS = ('kpoints', 'kpoints_distance')
PARENT_FOLDER_UNUSABLE = (320, 'ERROR_PARENT_FOLDER_UNUSABLE', 'The given scf cannot be used. {message}')
BANDS_ARE_FIXED = 'Raise `num_bands`, or lower `num_wann`.'


def more_bands(num_bands: int) -> int:
    """Return the even number of bands to compute after `num_bands` were too few."""
    return 2 * math.ceil(_MORE_BANDS * num_bands / 2)


class StatesWorkChain(CrystalBuilders, StepsWorkChain):
    """From a crystal to its stored Bloch states, by pw.x. The standard route gets an nscf on the full mesh.

    The context has a slot for the result of each step: `scf_folder`, `nscf_folder`, `bloch` and `reference`. The first
    empty one is filled next. A rerun starts with some filled, and a handler empties those that must be made again.
    """

    _process_class = BlochCalculation

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        optional = ports.optional
        spec.input(
            'structure', valid_type=orm.StructureData, help='The crystal. Fractional k-points refer to its cell.'
        )
        ports.define_settings(spec)
        description = 'A Γ-centred mesh, in place of the one from `kpoints_distance`.'
        optional(spec, 'mesh', orm.KpointsData, description)
        description = 'The coarse spacings with which pw.x starts, so that the meshes follow the tolerance.'
        optional(spec, 'spacings', orm.Dict, description, validator=ports.check_spacings)
        optional(spec, 'functions_mesh', orm.KpointsData, 'With `spacings`, the mesh on which HT makes the states.')
        optional(spec, 'parent_folder', orm.RemoteData, 'The folder of a finished scf of this crystal, to start from.')
        optional(spec, 'eigenvalues', orm.BandsData, "Corrected eigenvalues on the mesh, in place of pw.x's.")
        optional(spec, 'min_bands', orm.Int, 'The fewest bands to compute, unless `num_bands` is set.')
        optional(spec, 'optional_spin', orm.Bool, 'Go on without spin if the moments of a collinear scf vanish.')
        optional(spec, 'ht_only', orm.Bool, 'Store only the HT bands, and nothing for Wannier functions.')
        spec.expose_inputs(
            PwRestartWorkChain,
            namespace='scf',
            exclude=('clean_workdir', 'pw.structure', 'pw.parent_folder'),
            namespace_options={'help': 'The scf. Without k-points of its own, `spacings` or the mesh set them.'},
        )
        spec.input_namespace('nscf', required=False, help='What the pw.x runs after the scf change in its inputs.')
        optional(spec, 'nscf.pw.parameters', orm.Dict, 'What the runs after the scf change in its parameters.')
        optional(spec, 'nscf.pw.parallelization', orm.Dict, 'The parallelization of the runs after the scf.')
        ports.expose_job(spec, BlochCalculation, 'bloch')
        spec.input_namespace('stored', required=False, help='Results of an earlier run, for a rerun.')
        optional(spec, 'stored.nscf_folder', orm.RemoteData, 'The folder of an earlier nscf, used if it still serves.')
        optional(spec, 'stored.bloch', BlochData, 'The `bloch` output of an earlier run, in place of pw.x.')
        optional(spec, 'stored.reference', orm.BandsData, 'The direct bands of an earlier run, for `validate`.')
        ports.define_handler_overrides(spec, cls, PwRestartWorkChain)
        spec.inputs.validator = ports.check_crystal

        description = 'The outputs of the scf, if this workchain ran it.'
        spec.expose_outputs(PwRestartWorkChain, 'scf', namespace_options={'required': False, 'help': description})
        spec.output('bloch', valid_type=BlochData, required=False, help='The states, on the native route.')
        spec.output('nscf_folder', valid_type=orm.RemoteData, required=False, help='The wavefunctions on the mesh.')
        spec.output('reference', valid_type=orm.BandsData, required=False, help="pw.x's bands, with `validate`.")
        spec.output('mesh', valid_type=orm.KpointsData, help='The mesh of the states.')
        spec.output('bands_kpoints', valid_type=orm.KpointsData, help='Where the HT bands and `reference` are.')
        spec.exit_code(*PARENT_FOLDER_UNUSABLE)

    def prepare(self) -> ExitCode | None:
        """Plan the run, and fill the slots that the inputs fill."""
        ctx = self.ctx
        inputs = self.inputs
        parent = pw_job(inputs.get('parent_folder'))
        scf = inputs.scf.pw
        # The parameters of a parent of ours may be those of a rough scf.
        if parent is not None and not meshes.is_rough(parent):
            scf = parent.inputs
        ctx.scf_parameters = scf.parameters
        ctx.pseudos = dict(scf.pseudos)
        common = {name: inputs.get(name) for name in ('structure', 'parameters', 'mesh')}
        planned, node = call(plan, 'plan', **common, scf_parameters=ctx.scf_parameters, **ctx.pseudos)
        if node.exit_status:
            return exit_code_of(node)

        ctx.counts = planned['counts']
        ctx.num_bands = self.settings.num_bands or max(ctx.counts['num_bands'], int(inputs.get('min_bands', 0)))
        ctx.mesh = inputs.get('mesh') or planned['mesh']
        ctx.kpoints = inputs.get('bands_kpoints') or planned['path']
        ctx.full_mesh = self.settings.route == 'standard' or not self.settings.symmetry
        ctx.is_hybrid = pw_inputs.is_hybrid(ctx.scf_parameters.get_dict())
        ctx.pw_structure = planned.get('aligned', inputs.structure)
        ctx.uncached = []  # the steps whose earlier files were unusable
        ctx.update(scf=None, scf_folder=None, nscf_folder=None, bloch=None, unfolding_failure=None)
        refusal = self._plan_meshes()
        if refusal:
            return refusal
        self._plan_spin_trial()

        stored = inputs.get('stored', {})
        ctx.reference = stored.get('reference')
        if self.settings.route == 'native' and not self.settings.plot_functions:
            ctx.bloch = stored.get('bloch')
        if ports.check_ht_points(ctx.bloch, ctx.kpoints) and ctx.bloch.has_ht_model():
            moved, _ = call(move_ht_bands, 'move_ht_bands', bloch=ctx.bloch, kpoints=ctx.kpoints)
            ctx.bloch = moved['bloch']
        if 'nscf_folder' in stored and ctx.bloch is None:
            self._adopt_nscf(stored['nscf_folder'])
        if 'parent_folder' in inputs:
            return self._adopt_scf(parent)
        return None

    def _plan_meshes(self) -> ExitCode | None:
        """Where the meshes follow the tolerance, `ctx.planned` holds those to start with, and is else empty."""
        ctx = self.ctx
        ctx.update(planned={}, scf_stage=None, density=None, ht_errors=[])
        if not meshes.follow_tolerance(self.inputs):
            return None
        planned, node = call(plan_meshes, 'plan_meshes', structure=self.inputs.structure, spacings=self.inputs.spacings)
        if node.exit_status:
            return exit_code_of(node)
        ctx.planned = dict(planned)
        ctx.plain_mesh = ctx.mesh
        ctx.mesh = planned['nscf']
        if not (any(name in self.inputs.scf for name in _SCF_POINTS) or self.inputs.scf.get('kpoints_force_parity')):
            ctx.scf_stage = meshes.first_scf(planned, self.inputs.structure, ctx.scf_parameters.get_dict(), ctx.pseudos)
        return None

    def _plan_spin_trial(self) -> None:
        """`ctx.tries_spin` says that the scf waits for a trial of the moments."""
        ctx = self.ctx
        parameters = ctx.scf_parameters.get_dict()
        ctx.is_spin_optional = bool(self.inputs.get('optional_spin')) and 'eigenvalues' not in self.inputs
        ctx.tries_spin = ctx.is_spin_optional and optional_spin.may_lose_spin(parameters) and not ctx.is_hybrid
        if not (ctx.tries_spin and ctx.scf_stage):
            return
        spinless = optional_spin.without_spin(parameters)
        if meshes.first_scf(ctx.planned, self.inputs.structure, spinless, ctx.pseudos) == 'scf':
            ctx.scf_stage = 'scf'  # it is likely an insulator

    def _adopt_scf(self, parent: Any) -> ExitCode | None:
        ctx = self.ctx
        ctx.pw_structure = self.inputs.structure
        if parent is not None:
            ctx.pw_structure = final_structure(parent)
            ctx.is_hybrid = pw_inputs.ran_hybrid(parent)
        if self.inputs.parent_folder.is_cleaned:
            self.report('The folder of the given scf was cleaned, so that scf runs again if it is needed.')
            return None
        ctx.scf_folder = self.inputs.parent_folder
        if parent is not None and ctx.is_hybrid:
            return self._adopt_hybrid_scf(parent)
        if ctx.planned:
            self._go_on_from(parent)
        return None

    def _adopt_hybrid_scf(self, parent: orm.CalcJobNode) -> ExitCode | None:
        """Its states are the only ones that there can be, so they must be those that the settings ask for."""
        ctx = self.ctx
        refuse = self.exit_codes.ERROR_PARENT_FOLDER_UNUSABLE.format
        if 'mesh' not in self.inputs:
            ctx.mesh = parent.inputs.kpoints
            if ports.check_mesh(ctx.mesh):
                return refuse(message='A hybrid-functional scf must run on a mesh that holds Γ. Run it again on one.')
        ctx.num_bands = parent.outputs.output_parameters['number_of_bands']
        if self.settings.num_bands not in (None, ctx.num_bands):
            return refuse(message=f'It has {ctx.num_bands} bands, and no nscf can follow it. Leave out `num_bands`.')
        if ctx.full_mesh and not self._has_full_mesh(parent):
            return refuse(message='It used symmetry, and no nscf can follow it. Leave out `route` and `symmetry`.')
        if not ctx.scf_parameters.get('ELECTRONS', {}).get('diago_full_acc'):
            add_warning(parent, 'The scf ran without diago_full_acc, so its empty bands are converged only loosely.')
        ctx.nscf_folder = ctx.scf_folder
        return None

    def _adopt_nscf(self, folder: orm.RemoteData) -> None:
        """Take an earlier nscf if it has the bands and the k-points that this run needs, and its files."""
        ctx = self.ctx
        job = pw_job(folder)
        if job is None or ctx.is_hybrid:
            return
        num_bands = job.outputs.output_parameters['number_of_bands']
        has_bands = num_bands >= ctx.num_bands and self.settings.num_bands in (None, num_bands)
        mesh = meshes.mesh_of_job(job)
        if ctx.planned and mesh is not None and covers(mesh, meshes.divisions(ctx.mesh)):
            ctx.mesh = job.inputs.kpoints  # the earlier run has found how fine it must be
        has_mesh = mesh == meshes.divisions(ctx.mesh)
        has_points = self._has_full_mesh(job) or (has_mesh and not ctx.full_mesh)
        if has_bands and has_points and not folder.is_empty:
            ctx.nscf_folder = folder
            ctx.num_bands = num_bands

    def _has_full_mesh(self, job: orm.CalcJobNode) -> bool:
        divisions, _ = self.ctx.mesh.get_kpoints_mesh()
        return job.outputs.output_band.get_shape('kpoints')[0] == math.prod(divisions)

    def run_next_step(self) -> Outcome:
        """Launch the step of the first empty slot, or attach the outputs."""
        ctx = self.ctx
        lacks_nscf = ctx.bloch is None and ctx.nscf_folder is None
        lacks_reference = self.settings.validate and ctx.reference is None
        if lacks_reference and ctx.is_hybrid:
            message = 'pw.x cannot compute hybrid-functional bands off the mesh. Leave out `validate`.'
            return self.exit_codes.ERROR_INVALID_CHOICE.format(message=message)
        if ctx.scf_folder is None and (lacks_nscf or lacks_reference):
            return self.run_scf()
        if lacks_nscf:
            return self.run_nscf()
        if ctx.bloch is None and self.settings.route == 'native':
            return self.run_bloch()
        if lacks_reference:
            return self.run_validation()
        self.results()
        return None

    def keep_result(self, step: str, node: Any) -> ExitCode | None:
        """Fill the slot of a finished step."""
        ctx = self.ctx
        if step == 'scf':
            return self._keep_scf(node)
        if step == 'spin_trial':
            self._keep_spin_trial(outputs_of(node))
        elif step == 'nscf':
            self._keep_nscf(node.outputs.remote_folder)
        elif step == 'bloch':
            ctx.bloch = node.outputs.bloch
            self._judge_ht()
        else:
            ctx.reference = node.outputs.output_band
        return None

    def run_scf(self) -> ToContext:
        """Launch the scf. With a hybrid functional, it gives the states too."""
        ctx = self.ctx
        parameters = ctx.scf_parameters.get_dict()
        if 'parent_folder' in self.inputs:
            parameters = pw_inputs.fresh_scf_parameters(parameters)
        inputs = self._pw_inputs('scf')
        num_atoms = len(ctx.pw_structure.sites)
        if ctx.is_hybrid:
            changes = self._apply_nscf_inputs(inputs)
            parameters = pw_inputs.hybrid_scf_parameters(parameters, changes, ctx.num_bands, ctx.full_mesh)
        else:
            parameters = meshes.scf_parameters(parameters, ctx.scf_stage, num_atoms, ctx.density is not None)
            if ctx.scf_stage:
                inputs['kpoints'] = ctx.planned[ctx.scf_stage]
            if ctx.density is not None:
                inputs['pw']['parent_folder'] = ctx.density
        step = 'scf'
        if ctx.tries_spin:
            step = 'spin_trial'
            parameters = optional_spin.trial_parameters(parameters, num_atoms)
        inputs['pw']['parameters'] = ctx.scf_parameters
        if parameters != ctx.scf_parameters.get_dict():
            inputs['pw']['parameters'] = orm.Dict(parameters)

        has_points = 'kpoints' in inputs or 'kpoints_distance' in inputs
        if ctx.is_hybrid or not (has_points or inputs.get('kpoints_force_parity')):
            inputs['kpoints'] = ctx.mesh
        elif not has_points:
            inputs['kpoints_distance'] = orm.Float(self.settings.kpoints_distance)
        return self.launch(step, PwRestartWorkChain, inputs)

    def _keep_spin_trial(self, outputs: dict[str, Any]) -> None:
        """Let the scf go on from the trial's density if that has moments, and else run without spin."""
        ctx = self.ctx
        if ctx.scf_stage == 'scf' and not optional_spin.has_closed_shells(outputs):
            ctx.scf_stage = 'metal_scf'
            if not covers(meshes.divisions(ctx.planned['scf']), meshes.divisions(ctx.planned['metal_scf'])):
                self.report('The moments of a metal or a magnet need a finer mesh, so their trial runs again.')
                return
        ctx.tries_spin = False
        ctx.density = outputs['remote_folder']
        self._judge_moments(outputs['output_parameters'])

    def _keep_scf(self, node: orm.WorkChainNode) -> ExitCode | None:
        ctx = self.ctx
        outputs = outputs_of(node)
        has_hubbard = pw_inputs.hubbard_parameters(ctx.pw_structure)
        if has_hubbard and not outputs['output_parameters'].get('lda_plus_u_calculation'):
            message = 'This pw.x ignored the HUBBARD card. Use version 7.1 or later, or give U as SYSTEM keywords.'
            return self.exit_codes.ERROR_INVALID_CHOICE.format(message=message)
        if not ctx.is_hybrid and pw_inputs.ran_hybrid(outputs['remote_folder'].creator):
            self._take_as_hybrid()
            return None
        ctx.scf = node
        ctx.scf_folder = outputs['remote_folder']
        ctx.density = None
        if ctx.is_hybrid:
            self._keep_nscf(ctx.scf_folder)
        elif ctx.planned:
            job = pw_job(ctx.scf_folder)
            job.base.extras.set(meshes.SCF_STAGE, ctx.scf_stage)
            self._go_on_from(job)
        if ctx.is_spin_optional and ctx.scf_folder is not None:
            self._judge_moments(outputs['output_parameters'])
        return None

    def _judge_moments(self, results: orm.Dict) -> None:
        """Let the scf run without spin if its moments have vanished. All later steps then cost half."""
        ctx = self.ctx
        if optional_spin.have_vanished(results):
            self.report('The moments have vanished, so the scf runs without spin.')
            ctx.scf_parameters = orm.Dict(optional_spin.without_spin(ctx.scf_parameters.get_dict()))
            # It starts afresh: pw.x overruns its memory when it reads a density of two spins as one of none.
            ctx.update(scf_folder=None, nscf_folder=None, density=None)
        elif not meshes.is_magnetic(ctx.scf_parameters.get_dict()):
            optional_spin.note_lost_moments(results.creator)

    def _go_on_from(self, scf: orm.CalcJobNode) -> None:
        """Let the scf go on with a finer mesh if its bands need that, as those of a metal do."""
        ctx = self.ctx
        stage = meshes.next_scf(ctx.planned, scf)
        ctx.density = None
        if stage is None:
            return
        mesh = meshes.describe(meshes.divisions(ctx.planned[stage]))
        self.report(f'The bands of the scf call for a finer mesh, so it goes on from its density on {mesh}.')
        ctx.update(scf_stage=stage, density=ctx.scf_folder, scf_folder=None)

    def _judge_ht(self) -> None:
        """Let pw.x compute a finer mesh if HT misses its share of the tolerance."""
        ctx = self.ctx
        # With `functions_mesh`, an earlier run of this workchain has settled the nscf.
        if not ctx.planned or 'functions_mesh' in self.inputs:
            return
        error = meshes.ht_miss(ctx.bloch, self.settings.tolerance)
        if error is None:
            return
        ctx.ht_errors.append(error)
        finer = meshes.finer_nscf(self.inputs, meshes.divisions(ctx.mesh))
        if finer is None or not has_improved(ctx.ht_errors):
            self.report(f'HT is off by {error:.2f} meV, and no finer nscf is worth its cost.')
            return
        self.report(f'Action taken: HT is off by {error:.2f} meV; computing a finer nscf')
        ctx.update(mesh=meshes.as_node(finer, 'finer_nscf'), nscf_folder=None, bloch=None)

    def _mesh_of_functions(self) -> orm.KpointsData:
        """HT makes the states, unless pw.x has computed as many."""
        ctx = self.ctx
        if not ctx.planned:
            return ctx.mesh
        wanted = self.inputs.get('functions_mesh', ctx.planned['functions'])
        if math.prod(meshes.divisions(ctx.mesh)) >= math.prod(meshes.divisions(wanted)):
            return ctx.mesh
        return wanted

    def run_nscf(self) -> ToContext:
        """Launch pw.x for all bands on the mesh."""
        ctx = self.ctx
        scf_mesh = meshes.mesh_of_job(pw_job(ctx.scf_folder))
        if ctx.planned and scf_mesh is not None:
            divisions = checkable(meshes.divisions(ctx.mesh), scf_mesh)
            if divisions != meshes.divisions(ctx.mesh):
                ctx.mesh = meshes.as_node(divisions, 'checkable_nscf')
        kpoints = ctx.mesh
        if ctx.full_mesh:
            listed, _ = call(list_kpoints, 'list_kpoints', mesh=ctx.mesh)
            kpoints = listed['kpoints']
        return self._launch_after_scf('nscf', 'nscf', kpoints, ctx.num_bands, ctx.full_mesh)

    def _keep_nscf(self, folder: orm.RemoteData) -> None:
        self.ctx.nscf_folder = folder
        if self.ctx.unfolding_failure:
            message = f'Unfolding by symmetry failed, so pw.x computed the full mesh. {self.ctx.unfolding_failure}'
            add_warning(pw_job(folder), message)

    def run_bloch(self) -> Outcome:
        """Read the spectrum, and launch the job that reads the wavefunctions if they have enough bands."""
        ctx = self.ctx
        nscf = outputs_of(ctx.nscf_folder.creator)
        wants_functions = not self.inputs.get('ht_only')
        given = {'parameters': self.inputs.parameters, 'eigenvalues': self.inputs.get('eigenvalues')}
        if wants_functions:
            given['counts'] = ctx.counts
        outputs, node = call(
            plan_functions, 'plan_functions', bands=nscf['output_band'], pw_results=nscf['output_parameters'], **given
        )
        if node.exit_status == TOO_FEW_BANDS:
            if self.is_enabled(self.handle_too_few_bands) and self.handle_too_few_bands(node):
                return self.run_next_step()
            return self.exit_codes.ERROR_TOO_FEW_BANDS.format(message=f'{node.exit_message} {BANDS_ARE_FIXED}')
        if node.exit_status:
            return exit_code_of(node)

        inputs = dict(self.exposed_inputs(BlochCalculation, 'bloch', agglomerate=False))
        inputs |= {'parent_folder': ctx.nscf_folder, 'structure': self.inputs.structure}
        inputs |= {'mesh': ctx.mesh, 'bands_kpoints': ctx.kpoints, **outputs}
        if wants_functions:
            inputs['parameters'] = self.inputs.parameters
        if self._mesh_of_functions() is not ctx.mesh:
            inputs['functions_mesh'] = self._mesh_of_functions()
        scf = scf_job(pw_job(ctx.nscf_folder))
        if scf is not None and 'eigenvalues' not in self.inputs and not ctx.is_hybrid and 'output_band' in scf.outputs:
            inputs['scf_bands'] = scf.outputs.output_band
        return self.launch('bloch', BlochCalculation, inputs)

    def run_validation(self) -> ToContext:
        """Launch pw.x for the bands at `bands_kpoints`."""
        num_bands = self.ctx.num_bands
        if self.ctx.bloch is not None:
            num_bands = self.ctx.bloch.count_computed_bands()
        return self._launch_after_scf('validate', 'bands', self.ctx.kpoints, num_bands)

    def _pw_inputs(self, step: str) -> dict[str, Any]:
        inputs = changeable(self.exposed_inputs(PwRestartWorkChain, 'scf', agglomerate=False))
        inputs['pw'] |= {'structure': self.ctx.pw_structure, 'pseudos': self.ctx.pseudos}
        if step in self.ctx.uncached:
            inputs['pw']['metadata']['disable_cache'] = True
        overrides = overrides_for(self.ctx.handler_overrides, [PwRestartWorkChain])
        if 'handler_overrides' in inputs:
            overrides |= inputs['handler_overrides'].get_dict()
        if step != 'scf':  # only an scf can have too few bands for its electrons
            overrides['sanity_check_insufficient_bands'] = {'enabled': False}
        if overrides:
            inputs['handler_overrides'] = orm.Dict(overrides)
        return inputs

    def _apply_nscf_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Give `inputs` the parallelization of `nscf`, and return what that namespace changes in the parameters."""
        given = self.inputs.get('nscf', {}).get('pw', {})
        if 'parallelization' in given:
            inputs['pw']['parallelization'] = given['parallelization']
        return dict(given.get('parameters', {}))

    def _launch_after_scf(
        self, step: str, calculation: str, kpoints: orm.KpointsData, num_bands: int, full_mesh: bool = False
    ) -> ToContext:
        inputs = self._pw_inputs(step)
        changes = self._apply_nscf_inputs(inputs)
        scf = self.ctx.scf_parameters.get_dict()
        parameters = orm.Dict(pw_inputs.nscf_parameters(scf, changes, calculation, num_bands, full_mesh))
        inputs['pw'] |= {'parameters': parameters, 'parent_folder': self.ctx.scf_folder}
        inputs['kpoints'] = kpoints
        return self.launch(step, PwRestartWorkChain, inputs)

    def results(self) -> None:
        """Attach the outputs."""
        ctx = self.ctx
        self.out_many({name: ctx[name] for name in ('bloch', 'nscf_folder', 'reference') if ctx[name] is not None})
        self.out_many({'mesh': self._mesh_of_functions(), 'bands_kpoints': ctx.kpoints})
        if ctx.scf is not None:
            self.out_many(self.exposed_outputs(ctx.scf, PwRestartWorkChain, 'scf', agglomerate=False))

    def use_less_memory(self) -> None:
        """Let the `bloch` job make more passes."""
        self.ctx.inputs['save_memory'] = orm.Bool(True)

    def _forget_states(self) -> None:
        self.ctx.nscf_folder = None
        if self.ctx.is_hybrid:
            self.ctx.scf_folder = None

    def _take_as_hybrid(self) -> None:
        self.take_action('pw.x reports a hybrid functional', 'running the scf again with all bands')
        ctx = self.ctx
        ctx.is_hybrid = True
        if ctx.planned:
            ctx.update(mesh=ctx.plain_mesh, planned={}, scf_stage=None)

    @process_handler(priority=650)
    def handle_unnamed_hybrid(self, node: Any) -> ProcessHandlerReport | None:
        """Treat the functional as a hybrid if pw.x refuses one of our keywords because it is one."""
        if self.ctx.step != 'scf' or self.ctx.is_hybrid or node.is_finished_ok:
            return None
        job = last_job(node)
        if job is None or 'incompatible with hybrid' not in program_error(job):
            return None
        self._take_as_hybrid()
        return self.drop_step()

    @process_handler(priority=640)
    def handle_too_few_bands(self, node: Any) -> ProcessHandlerReport | None:
        """Ask pw.x for more bands, unless the user fixed their number."""
        ctx = self.ctx
        if not isinstance(node, orm.CalcFunctionNode):
            return None
        has_given_states = ctx.is_hybrid and 'parent_folder' in self.inputs
        if self.settings.num_bands or 'eigenvalues' in self.inputs or has_given_states:
            return None
        if not self.take_action('too few bands', f'{node.exit_message} Asking for {more_bands(ctx.num_bands)}.'):
            return None
        ctx.num_bands = more_bands(ctx.num_bands)
        self._forget_states()
        return self.drop_step()

    @process_handler(priority=630)
    def handle_cleaned_parent(self, node: Any) -> ProcessHandlerReport | None:
        """Run the scf again if a later pw.x failed and the folder of the scf is gone."""
        ctx = self.ctx
        if node.is_finished_ok or ctx.step not in ('nscf', 'validate') or not ctx.scf_folder.is_empty:
            return None
        if not self.take_action('the folder of the scf is gone', 'running the scf again', most=1):
            return None
        ctx.uncached.append('scf')
        ctx.scf_folder = None
        return self.drop_step()

    @process_handler(priority=620)
    def handle_failed_unfolding(self, node: Any) -> ProcessHandlerReport | None:
        """Let pw.x compute the full mesh if its states lack the symmetry that it reported."""
        if not failed_with(node, 'ERROR_UNFOLDING_FAILED') or self.ctx.full_mesh:
            return None
        self.take_action('unfolding by symmetry failed', 'computing the full mesh')
        self.ctx.unfolding_failure = node.exit_message
        self.ctx.full_mesh = True
        self._forget_states()
        return self.drop_step()

    @process_handler(priority=610)
    def handle_damaged_files(self, node: Any) -> ProcessHandlerReport | None:
        """Run pw.x again, once, if the `bloch` job cannot read its files."""
        if not failed_with(node, 'ERROR_INVALID_INPUT'):
            return None
        if not self.take_action("pw.x's files are unusable", f'running it again. {node.exit_message}', most=1):
            return None
        self.ctx.uncached += ['scf', 'nscf']
        self._forget_states()
        return self.drop_step()
