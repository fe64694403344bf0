"""Long runs of numbers, as Fortran programs write them."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError

SAME_RUN = 'Use the files of one run.'
_LAST_LINES = 400  # characters that hold the last two lines


def parse_numbers(path: Path, text: str, shape: tuple[int, ...]) -> RealArray:
    """Return the numbers in a text. Memory is taken for those that are there, never for what a header declares."""
    if 'D' in text or 'd' in text:
        text = text.replace('D', 'e').replace('d', 'e')
    numbers = _read(text)
    if numbers is None:  # Fortran also takes commas, and drops the E of an exponent with three digits.
        text = re.sub(r'(?<=\d)(?=[+-]\d{3}\s)', 'e', text.replace(',', ' '))
        numbers = _read(text)
    if numbers is None:
        words = (match[0] for match in re.finditer(r'\S+', text))
        word = next((word for word in words if _read(word) is None), '')
        raise InputError(f'{path} holds {word[:40]!r} where a number was expected. Write it again.')
    expected = math.prod(shape)
    if len(numbers) != expected:
        remedy = 'Check that it was written and copied in full.' if len(numbers) < expected else SAME_RUN
        raise InputError(f'{path} holds {len(numbers)} numbers where {expected} were expected. {remedy}')
    if _is_cut_short(text):
        raise InputError(f'{path} ends in the middle of a number. Check that it was written and copied in full.')
    return numbers.reshape(shape)


def _read(text: str) -> RealArray | None:
    """Return None unless the text holds only finite numbers."""
    try:
        with warnings.catch_warnings(action='error'):  # NumPy before 2.3 only warns of what it cannot read
            numbers = np.fromstring(text, sep=' ')
    except (ValueError, DeprecationWarning):
        return None
    if not np.isfinite(numbers).all():
        return None
    return numbers


def _is_cut_short(text: str) -> bool:
    """A last number with no line end after it must be as long as the decimals in the line above."""
    if text[-1].isspace():
        return False
    last_words = [line.split()[-1] for line in text[-_LAST_LINES:].splitlines() if line.strip()][-2:]
    return len(last_words[-1].lstrip('-')) < len(last_words[0].partition('.')[2])
