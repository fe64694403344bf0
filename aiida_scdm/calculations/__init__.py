"""Calculation jobs and calculation functions: thin wrappers that put each step in the provenance graph."""
