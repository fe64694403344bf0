"""Readers and writers of files. Nothing here imports AiiDA."""
