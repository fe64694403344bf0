"""How many cores the jobs get, and the options that say so to AiiDA."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_scdm.errors import InputError
from aiida_scdm.launch.profile import is_this_machine
from aiida_scdm.launch.recipe import Recipe

MAX_DEFAULT_CORES = 16  # a cell of a few atoms gains nothing from more
# Open MPI refuses root, counts only physical cores, and would pin every job of a campaign to the same first cores.
_MPI_ENVIRONMENT = {
    'OMPI_ALLOW_RUN_AS_ROOT': '1',
    'OMPI_ALLOW_RUN_AS_ROOT_CONFIRM': '1',
    'OMPI_MCA_rmaps_base_oversubscribe': '1',
    'OMPI_MCA_hwloc_base_binding_policy': 'none',
    'PRTE_MCA_rmaps_default_mapping_policy': ':oversubscribe',
    'PRTE_MCA_hwloc_default_binding_policy': 'none',
}


def available_cores() -> int:
    """Return the cores that this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
    try:
        quota, period = map(int, Path('/sys/fs/cgroup/cpu.max').read_text().split())
    except (OSError, ValueError):  # no such file, or the quota is 'max'
        return cores
    return max(1, min(cores, quota // period))


def job_options(pw: orm.InstalledCode, cores: int | None = None) -> dict[str, Any]:
    """Return `metadata.options` for jobs of `cores` cores on one node. The default is all that there are."""
    computer = pw.computer
    # pw.x 7 can abort before it has flushed the error that says why.
    options: dict[str, Any] = {'environment_variables': {'GFORTRAN_UNBUFFERED_PRECONNECTED': 'y'}}
    if is_this_machine(computer):
        parallel = _has_mpi(pw)
        if (cores or 1) > available_cores():
            raise InputError(f'This process may use {available_cores()} cores, not {cores}. Lower --cores.')
        if (cores or 1) > 1 and not parallel:
            raise InputError(f'{pw.full_label} cannot run under MPI here. Install an MPI build, or pass --cores 1.')
        cores = cores or (min(available_cores(), MAX_DEFAULT_CORES) if parallel else 1)
        if cores > 1:
            options['environment_variables'] |= _MPI_ENVIRONMENT
    cores = cores or computer.get_default_mpiprocs_per_machine() or 1
    options['resources'] = {'num_machines': 1, 'num_mpiprocs_per_machine': cores}
    # Clusters may insist on their launcher for a single rank too.
    options['withmpi'] = (
        pw.with_mpi if pw.with_mpi is not None else cores > 1 or computer.scheduler_type != 'core.direct'
    )
    return options


def recipe_options(recipe: Recipe, pw: orm.InstalledCode, local_cores: int | None = None) -> dict[str, Any]:
    """Return the options of a recipe's jobs. `local_cores` is the default on this machine."""
    options = job_options(pw, recipe.cores or (local_cores if is_this_machine(pw.computer) else None))
    for name, value in (('queue_name', recipe.queue), ('account', recipe.account)):
        if value is not None:
            if not re.fullmatch(r'[\w.,@+:/-]+', value):  # it goes into the job script unquoted
                raise InputError(f'{value!r} is not a name that a scheduler takes. Check --queue and --account.')
            options[name] = value
    if recipe.walltime is not None:
        if not 1 / 60 <= recipe.walltime < 1e5:
            raise InputError(f'The walltime is {recipe.walltime} hours. Give at least one minute.')
        options['max_wallclock_seconds'] = round(3600 * recipe.walltime)
    return options


def _has_mpi(code: orm.InstalledCode) -> bool:
    """Guess whether a local code runs under MPI. Several copies of a serial pw.x would overwrite each other's files."""
    if code.with_mpi is not None:
        return code.with_mpi
    launcher, executable = code.computer.get_mpirun_command(), shutil.which(str(code.filepath_executable))
    if not executable:  # a module that the code loads provides both
        return bool(launcher)
    if not (launcher and shutil.which(launcher[0])):
        return False
    content = Path(executable).read_bytes()
    return content.startswith(b'#!') or b'mpi_init' in content or b'MPI_Init' in content
