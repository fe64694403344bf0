"""Automatic Wannier functions, tight-binding models and bands with a known error, as an AiiDA plugin."""

__version__ = '0.1.0'
