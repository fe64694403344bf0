"""Many crystals at once: submit, query, rerun and export, on AiiDA's daemon and groups."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aiida_scdm.campaign.reruns import rerun_campaign
    from aiida_scdm.campaign.selection import Selection, query_campaign
    from aiida_scdm.campaign.submission import submit_campaign
    from aiida_scdm.launch.codes import local_codes
    from aiida_scdm.launch.recipe import Recipe

__all__ = ['Recipe', 'Selection', 'local_codes', 'query_campaign', 'rerun_campaign', 'submit_campaign']
_MODULES = {
    'Recipe': 'launch.recipe',
    'Selection': 'campaign.selection',
    'local_codes': 'launch.codes',
    'query_campaign': 'campaign.selection',
    'rerun_campaign': 'campaign.reruns',
    'submit_campaign': 'campaign.submission',
}


def __getattr__(name: str) -> Any:
    """Import on demand: `status` and `report` pass through here, and need none of what submitting loads."""
    if name not in _MODULES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(f'aiida_scdm.{_MODULES[name]}'), name)
