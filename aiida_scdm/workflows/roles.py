"""Which jobs and which codes some settings need."""

from aiida_scdm.settings import Settings

# For each namespace of a job, the role of its code
JOB_ROLES = {
    'bloch': 'job',
    'localize': 'job',
    'functions': 'job',
    'projwfc': 'projwfc',
    'pw2wannier90': 'pw2wannier90',
    'wannier90': 'wannier90',
}


def needed_jobs(settings: Settings) -> list[str]:
    if settings.route == 'standard':
        return ['projwfc', 'pw2wannier90', 'wannier90']
    localizer = 'wannier90' if settings.localizer == 'wannier90' else 'localize'
    return ['bloch', localizer, *['functions'] * settings.plot_functions]


def needed_roles(settings: Settings) -> list[str]:
    return ['pw', *dict.fromkeys(JOB_ROLES[job] for job in needed_jobs(settings))]
