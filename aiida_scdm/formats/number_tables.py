"""Tables of numbers as text, several times faster than formatting them one by one."""

import numpy as np

from aiida_scdm.arrays import ComplexArray, IntArray, RealArray

DECIMALS = 10
_SPACE, _MINUS, _POINT, _ZERO, _NEWLINE = b' -.0\n'
_LEAST_WIDTH = 5  # of a column, as Wannier90 has it for indices


def format_lines(*tables: IntArray | RealArray | ComplexArray, decimals: int = DECIMALS) -> IntArray:
    """Return the characters of one line for each row, with the shape (..., line_length).

    The tables have the shape (..., num_columns) and are broadcast against each other. A complex number takes two
    columns. A column is as wide as its longest number and a space, so that no two numbers touch.
    """
    blocks = [_characters(np.asarray(table), decimals) for table in tables] + [np.array([_NEWLINE], np.uint8)]
    rows = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return np.concatenate([np.broadcast_to(block, (*rows, block.shape[-1])) for block in blocks], axis=-1)


def format_table(*tables: IntArray | RealArray | ComplexArray, decimals: int = DECIMALS) -> str:
    """Return the lines of `format_lines` as text."""
    return format_lines(*tables, decimals=decimals).tobytes().decode('ascii')


def format_wrapped(values: IntArray | RealArray, per_line: int, decimals: int = DECIMALS) -> str:
    """Return a flat array as text, with a shorter last line if need be."""
    full, rest = np.split(values, [len(values) // per_line * per_line])
    parts = (full.reshape(-1, per_line), rest[None])
    return ''.join(format_table(part, decimals=decimals) for part in parts if part.size)


def _characters(table: RealArray, decimals: int) -> IntArray:
    """Return the text of each row. The digits of all numbers are found together, from the last to the first."""
    if np.iscomplexobj(table):
        table = np.ascontiguousarray(table, dtype=complex).view(float)
    if table.dtype.kind != 'f':
        decimals = 0
    scaled = np.rint(np.abs(table.ravel(), dtype=float) * 10.0**decimals)
    if not scaled.max() < 2.0**63:
        raise ValueError(f'{np.abs(table).max()} cannot be written with {decimals} decimals.')
    remaining = scaled.astype(np.int64)
    num_digits = max(len(str(remaining.max())), decimals + 1)
    width = num_digits + 2  # with a space and a sign
    if decimals:
        width += 1
    width = max(width, _LEAST_WIDTH)
    characters = np.full((width, len(remaining)), _SPACE, np.uint8)
    sign_due = (table.ravel() < 0) & (remaining > 0)
    position = width
    for place in range(num_digits + 1):
        position -= 1
        if place == decimals > 0:
            characters[position] = _POINT
            position -= 1
        quotient = remaining // 10
        characters[position] = remaining - 10 * quotient + _ZERO
        if place > decimals:
            ended = remaining == 0
            characters[position] = np.where(ended, np.where(sign_due, _MINUS, _SPACE), characters[position])
            sign_due &= ~ended
        remaining = quotient
    return characters.T.reshape(*table.shape[:-1], -1)
