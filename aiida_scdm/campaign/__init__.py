"""Many crystals at once: submit, query, rerun and export, on AiiDA's daemon and groups."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aiida_scdm.campaign.codes import local_codes
    from aiida_scdm.campaign.recipe import Recipe
    from aiida_scdm.campaign.reruns import rerun_campaign
    from aiida_scdm.campaign.selection import Selection, query_campaign
    from aiida_scdm.campaign.submission import submit_campaign

__all__ = ['Recipe', 'Selection', 'local_codes', 'query_campaign', 'rerun_campaign', 'submit_campaign']
_MODULES = dict(zip(__all__, ('recipe', 'selection', 'codes', 'selection', 'reruns', 'submission'), strict=True))


def __getattr__(name: str) -> Any:
    """Import AiiDA only when it is needed: `aiida-scdm --help` passes through here."""
    if name not in _MODULES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(f'{__name__}.{_MODULES[name]}'), name)
