"""The workchains."""
