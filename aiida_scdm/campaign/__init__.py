"""Runs of one crystal or many: set up, launch, query and report."""
