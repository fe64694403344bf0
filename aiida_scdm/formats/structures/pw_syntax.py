"""The syntax of a pw.x input: the namelist &SYSTEM, the cards, and arithmetic in positions."""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass

from aiida_scdm.errors import InputError

_CARD = re.compile(
    r'(atomic_\w+|(additional_)?k_points|(ref_)?cell_parameters|occupations|constraints|hubbard|solvents)\b(?!\s*=)'
)
_COMMENT_OR_STRING = re.compile(r'''!.*|'[^'\n]*'|"[^"\n]*"''')
_ASSIGNMENT = re.compile(r'\b([a-z]\w*)\s*(?:\(\s*(\d*)[^()=]*\))?\s*=')
_ARRAYS = ('celldm', 'starting_magnetization', 'angle1', 'angle2')
_LONGEST_ARRAY = 100
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@dataclass(frozen=True)
class Card:
    """A card's option, in small letters, and the words on each of its lines."""

    option: str
    rows: list[list[str]]


def system_namelist(text: str) -> dict[str, str]:
    """Return the values of &SYSTEM in small letters. An array's are under keys such as `celldm(1)`."""
    plain = _COMMENT_OR_STRING.sub(lambda match: '' if match[0][0] == '!' else 'text', text.lower())
    _, *bodies = re.split(r'(?<![^\s/])&system\b', re.sub(r'(?m)^\s*#.*', '', plain))
    if len(bodies) != 1:
        raise InputError(f'It has {len(bodies)} namelists &SYSTEM. Give one input of pw.x.')
    _, *parts = _ASSIGNMENT.split(re.split(r'/|&end', bodies[0])[0])
    system: dict[str, str] = {}
    for name, first_index, assigned in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        values = []
        for word in re.split(r'\s*,\s*|\s+', assigned.strip()):
            repeats, _, value = word.rpartition('*')
            values += [value] * min(int(repeats) if repeats.isdecimal() else 1, _LONGEST_ARRAY)
        if name in _ARRAYS:  # an empty value between commas skips an element
            system |= {f'{name}({index})': value for index, value in enumerate(values, int(first_index or 1)) if value}
        elif any(values):
            system[name] = next(filter(None, values))
    return system


def read_cards(text: str) -> dict[str, Card]:
    """Return the cards by their names in small letters."""
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in text.split('\n'):
        line = re.split('[!#]', line)[0].strip()
        start = _CARD.match(line.lower())
        if start and start[1] in cards and start[1] in ('atomic_positions', 'cell_parameters'):
            raise InputError(f'It has {start[1].upper()} twice. Keep one of the two.')
        if start:
            rows = []
            cards[start[1]] = Card(line[start.end() :].lower(), rows)
        elif line.startswith('&'):
            rows = []
        elif line:
            rows.append(line.replace(',', ' ').split())
    return cards


def evaluate(word: str) -> float:
    """Return the value of a coordinate, which may be a formula such as `1/2*3^(-1/2)`."""
    formula = word.lower().replace('d', 'e').replace('^', '**')
    formula = re.sub(r'(?<![\d.])0+(?=\d)', '', formula)  # Python takes no leading zeros
    try:
        return _value(ast.parse(formula, mode='eval').body)
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        raise InputError(f'It has {word[:40]!r} where a coordinate belongs. Correct it.') from None


def _value(node: ast.expr) -> float:
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value)
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_value(node.operand))
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_value(node.left), _value(node.right))
    raise ValueError('not arithmetic')
