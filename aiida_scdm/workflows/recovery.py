"""Recovery from failures that any job can have, whatever its program."""

import re
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import CalcJob, ExitCode, ToContext, WorkChain
from aiida.engine.processes.workchains.workchain import WorkChainSpec
from aiida_quantumespresso.workflows.protocols.utils import recursive_merge

from aiida_scdm.calculations.failures import INVALID_INPUT, SINGULAR_PROJECTIONS, TOO_FEW_BANDS
from aiida_scdm.calculations.job import ScdmJob

_MOST_RECOVERIES = 3  # of one kind, in one step
_MIXED_FUNCTIONALS = r'conflicting values for i|inconsistent DFT read'
_INTERRUPTED = r'interrupted|incomplete|without a result|could not be read|node running the job failed|did not contain'


class RecoveringWorkChain(WorkChain):
    """Launches steps, and after a failure changes their options and lets the outline launch them again.

    `ctx.remedies[step]` holds what the handlers have changed in the inputs of a step's job.
    """

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input(
            'clean_workdir',
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help='Empty the scratch folders once there is a result.',
        )
        spec.exit_code(INVALID_INPUT, 'ERROR_INVALID_CHOICE', 'A setting does not fit. {message}')
        spec.exit_code(TOO_FEW_BANDS, 'ERROR_TOO_FEW_BANDS', 'There are too few bands. {message}')
        spec.exit_code(SINGULAR_PROJECTIONS, 'ERROR_SINGULAR_PROJECTIONS', 'The start is singular. {message}')
        spec.exit_code(310, 'ERROR_STEP_FAILED', 'The {step} step failed: {message}')

    def launch(self, step: str, process: Any, inputs: Mapping[str, Any], label: str | None = None) -> ToContext:
        """Submit a step as `ctx.child`."""
        remedies = self.ctx.setdefault('remedies', {}).get(step, {})
        inputs = recursive_merge(dict(inputs), {'pw': remedies} if 'pw' in inputs else remedies)
        child = self.submit(process, **recursive_merge(inputs, {'metadata': {'call_link_label': label or step}}))
        self.report(f'{label or step}: launched {child.process_label}<{child.pk}>')
        return ToContext(child=child)

    def call(self, function: Any, label: str, **inputs: Any) -> tuple[dict[str, Any], ExitCode | None]:
        """Run a calculation function, and return its outputs and its refusal, if any."""
        given = {name: value for name, value in inputs.items() if value is not None}
        outputs, node = function.run_get_node(**given, metadata={'call_link_label': label})
        return outputs, ExitCode(node.exit_status, node.exit_message) if node.exit_status else None

    def remedy(
        self, step: str, reason: str, action: str, changes: Mapping[str, Any], most: int = _MOST_RECOVERIES
    ) -> bool:
        """Record a change of a step's inputs and report it, unless the same failure has come too often."""
        counts = self.ctx.setdefault('recoveries', {})
        counts[f'{step}: {reason}'] = count = counts.get(f'{step}: {reason}', 0) + 1
        if count > most:
            return False
        remedies = self.ctx.setdefault('remedies', {})
        remedies[step] = recursive_merge(remedies.get(step, {}), dict(changes))
        self.report(f'{step}: {reason}; {action}')
        return True

    def recover(self, step: str) -> ExitCode | None:
        """Handle the failure of `ctx.child`. Return None if the step should run again."""
        job = last_job(self.ctx.child)
        handlers = (self.handle_time_limit, self.handle_out_of_memory, self.handle_interrupted_job)
        if job is not None and any(handler(step, job) for handler in handlers):
            return None
        return self.exit_codes.ERROR_STEP_FAILED.format(step=step, message=explain_failure(job or self.ctx.child))

    def handle_time_limit(self, step: str, job: orm.CalcJobNode) -> bool:
        seconds = job.get_option('max_wallclock_seconds')
        timed_out = job.exit_status == CalcJob.exit_codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status
        if not seconds or not (timed_out or 'walltime' in (job.exit_message or '')):
            return False
        changes = {'metadata': {'options': {'max_wallclock_seconds': 2 * seconds}}}
        return self.remedy(step, 'the time limit was reached', f'asking for {2 * seconds} s', changes)

    def handle_out_of_memory(self, step: str, job: orm.CalcJobNode) -> bool:
        plugin = job.process_type or ''
        ours = plugin.startswith('aiida.calculations:scdm.')
        if not (
            job.exit_status == CalcJob.exit_codes.ERROR_SCHEDULER_OUT_OF_MEMORY.status
            or (ours and job.exit_status == ScdmJob.exit_codes.ERROR_OUT_OF_MEMORY.status)
            or re.search(r'out.of.memory|oom.kill|cannot allocate', job.get_scheduler_stderr() or '', re.I)
        ):
            return False
        changes: dict[str, Any] = {}
        if memory := job.get_option('max_memory_kb'):
            changes['metadata'] = {'options': {'max_memory_kb': 2 * memory}}
        if plugin.endswith('quantumespresso.pw'):
            changes['parallelization'] = orm.Dict({'npool': 1}).store()
        if plugin.endswith('scdm.bloch'):
            changes['save_memory'] = orm.Bool(True).store()
        return self.remedy(step, 'memory ran out', 'trying again with more of it, or with less use', changes)

    def handle_interrupted_job(self, step: str, job: orm.CalcJobNode) -> bool:
        """Run a job again that stopped without naming an error: it was killed, or its node failed."""
        if job.is_killed or _program_error(job) or not re.search(_INTERRUPTED, job.exit_message or '', re.I):
            return False
        changes = {'metadata': {'disable_cache': True}}
        return self.remedy(step, 'the job was interrupted', 'running it again', changes, most=2)

    def clean_folders(self) -> None:
        """Empty the folders of this run's own jobs. The cache must no longer offer them as parents."""
        for job in self.node.called_descendants:
            if isinstance(job, orm.CalcJobNode) and not job.base.caching.is_created_from_cache:
                job.base.caching.is_valid_cache = False
                try:
                    job.outputs.remote_folder._clean()
                except (AttributeError, OSError) as error:
                    self.report(f'the folder of {job.process_label}<{job.pk}> was not cleaned: {error}')


def last_job(node: orm.ProcessNode) -> Any:
    """Return the node if it is a job, else the last job below it."""
    jobs = [own for own in (node, *node.called_descendants) if isinstance(own, orm.CalcJobNode)]
    return max(jobs, key=lambda job: job.pk or 0, default=None)


def _program_error(job: orm.CalcJobNode) -> str:
    """Return the message that a program of Quantum ESPRESSO framed in percent signs."""
    try:
        output = job.outputs.retrieved.base.repository.get_object_content(job.get_option('output_filename'), 'rb')
    except (AttributeError, OSError, TypeError):
        return ''
    found = re.search(r'%{20,}(.*?)%{20,}', output.decode(errors='replace'), re.S)
    return ' '.join(found[1].split()) if found else ''


def explain_failure(node: orm.ProcessNode) -> str:
    cause = node.exit_message or (node.exception or 'It was killed.').strip().splitlines()[-1]
    if isinstance(node, orm.CalcJobNode):
        errors = [line for line in (node.get_scheduler_stderr() or '').splitlines() if re.search(r'[a-z]{3}', line)]
        errors = [
            line.strip() for line in errors if 'floating-point exceptions' not in line and line.strip() not in cause
        ]
        cause = _program_error(node) or ' '.join([cause, *errors[:3]])
    if re.search(_MIXED_FUNCTIONALS, cause):
        cause = f'The pseudopotentials are for different functionals. Give a set for one, or set input_dft. {cause}'
    return f'{cause[:600].rstrip(".")}. For details, run `verdi process report {node.pk}`.'
