"""Automatic Wannier functions, tight-binding models and bands with a known error, as a library and an AiiDA plugin."""

import importlib
from typing import TYPE_CHECKING, Any

from aiida_scdm.errors import InputError, ScdmError

if TYPE_CHECKING:
    from aiida_scdm.pipeline.espresso import read_espresso
    from aiida_scdm.pipeline.loading import load
    from aiida_scdm.pipeline.model import Model
    from aiida_scdm.pipeline.seedname.reading import read_wannier90
    from aiida_scdm.pipeline.wannierize import wannierize

# Public are these names, those of `aiida_scdm.campaign`, and the entry points. See docs/reference.md.
__all__ = ['InputError', 'Model', 'ScdmError', 'load', 'read_espresso', 'read_wannier90', 'wannierize']
__version__ = '0.2.0'

# They are imported on first use, so that the commands start without NumPy.
_MODULES = {
    'Model': 'aiida_scdm.pipeline.model',
    'load': 'aiida_scdm.pipeline.loading',
    'read_espresso': 'aiida_scdm.pipeline.espresso',
    'read_wannier90': 'aiida_scdm.pipeline.seedname.reading',
    'wannierize': 'aiida_scdm.pipeline.wannierize',
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, '__version__']
