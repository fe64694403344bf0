"""The elements that labels and formulas name."""

import re
from collections import Counter

from ase.data import atomic_names, chemical_symbols

from aiida_scdm.errors import InputError

ELEMENTS = frozenset(chemical_symbols[1:])
_BY_NAME = dict(zip(atomic_names[1:], chemical_symbols[1:], strict=True)) | {'D': 'H', 'Wat': 'O'}  # heavy H; water
_TAG = re.compile(r'[a-z]?|up|dn|dw|down')  # the small letters that may follow a symbol
_ROUNDING = 0.02  # relative, of a formula's counts: a third is written as 0.33
_FORMULA_PART = re.compile(r'([A-Z][a-z]?)(\d*\.?\d*)')


def possible_elements(label: str) -> list[str]:
    """Return the elements that a label may start with, the likelier first. `CO1` may be cobalt or carbon."""
    if label.isdecimal():
        return chemical_symbols[1:][int(label) - 1 : int(label)]
    letters = re.split('[^A-Za-z]', label)[0]
    if letters.capitalize() in _BY_NAME:
        return [_BY_NAME[letters.capitalize()]]
    found = []
    # Any other word, such as `cubic`, is no label, though it starts like one.
    if len(letters) > 1 and (letters[2:3].isupper() or _TAG.fullmatch(letters[2:])):
        found.append(letters[:2].capitalize())
    if len(letters) == 1 or letters[1:2].isupper() or letters[1:] in ('up', 'dn', 'dw', 'down'):
        found.append(letters[0].upper())
    return [symbol for symbol in found if symbol in ELEMENTS]


def element_of(label: str) -> str:
    """Return the element of a label such as `Fe1`, `FE_up`, `Mg2+`, `Iron` or `14`."""
    found = possible_elements(label)
    if not found:
        raise InputError(f'The atom {label!r} is of no known element. Start its name with the chemical symbol.')
    return found[0]


def leading_symbol(word: str) -> str | None:
    """Return the symbol that a word starts with, if no other letter follows it: `Fe2+` and `fe_pv`, but not `Feet`."""
    letters = re.split('[^A-Za-z]', word)[0].capitalize()
    if letters not in ELEMENTS:
        return None
    return letters


def parse_formula(text: str) -> list[tuple[str, float]] | None:
    """Return the symbols and counts of a formula without brackets, such as `Ca H2 O2`. None if it is anything else."""
    compact = ''.join(text.split())
    parts = _FORMULA_PART.findall(compact)
    if not parts or _FORMULA_PART.sub('', compact) or any(count == '.' for _, count in parts):
        return None
    formula = [(_BY_NAME.get(symbol, symbol), float(count or 1)) for symbol, count in parts]
    if not all(symbol in ELEMENTS for symbol, _ in formula):
        return None
    return formula


def has_proportions(symbols: list[str], formula: list[tuple[str, float]]) -> bool:
    """Return whether atoms make a multiple of the formula, to within the rounding of its counts."""
    counts = Counter(symbols)
    wanted = {symbol: sum(count for other, count in formula if other == symbol) for symbol, _ in formula}
    wanted = {symbol: count for symbol, count in wanted.items() if count}
    if counts.keys() != wanted.keys():
        return False
    multiples = [counts[symbol] / count for symbol, count in wanted.items()]
    return max(multiples) < (1 + _ROUNDING) * min(multiples)
