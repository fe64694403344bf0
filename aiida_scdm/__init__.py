"""Automatic Wannier functions, tight-binding models and bands with a known error, as an AiiDA plugin."""

from aiida_scdm.errors import InputError, ScdmError

# Public are these names, those of `aiida_scdm.campaign`, and the entry points. See docs/reference.md.
__all__ = ['InputError', 'ScdmError']
__version__ = '0.1.0'
