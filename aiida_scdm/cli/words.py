"""Counts and lists in the commands' messages."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """Return '1 core' or '2 cores'."""
    if count == 1:
        return f'1 {noun}'
    return f'{count} {noun}s'


def first_names(names: Sequence[str], most: int) -> str:
    """Return the names in one line, with dots for all but the first few."""
    if len(names) > most:
        names = [*names[:most], '...']
    return ', '.join(names)
