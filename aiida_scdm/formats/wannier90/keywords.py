"""The syntax of a `.win` file: keywords with values, and blocks of lines."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number, read_text
from aiida_scdm.units import BOHR

MAX_WIN_SIZE = 50_000_000
MAX_INDEX = 100_000  # of a band or function

_DELIMITER = re.compile(r'(begin|end)[\s:=_]*(\w+)', re.IGNORECASE)
_KEYWORD = re.compile(r'([a-z]\w*)(?:[\s:=]+(.*))?', re.IGNORECASE | re.ASCII)
_NUMBER = re.compile(r'[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?', re.IGNORECASE | re.ASCII)
_UNITS = {'ang': 1.0, 'angstrom': 1.0, 'angstroms': 1.0, 'bohr': BOHR, 'bohrs': BOHR}


class Keywords:
    """The entries of a `.win` file. Each getter takes its entry out, so what is left was not understood."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.blocks: dict[str, list[str]] = {}
        block = None
        for number, raw in enumerate(read_text(path, MAX_WIN_SIZE).split('\n'), 1):
            if not (line := re.split('[!#]', raw, maxsplit=1)[0].strip()):
                continue
            if delimiter := _DELIMITER.fullmatch(line):
                word, name = (group.lower() for group in delimiter.groups())
                if block != (None if word == 'begin' else name):
                    expected = f'`end {block}`' if block else f'`begin {name}`'
                    self.refuse(f'line {number} has `{line}`. Put {expected} before it.')
                block = self._new(name, number) if word == 'begin' else None
                self.blocks.setdefault(name, [])
            elif block:
                self.blocks[block].append(line)
            elif (keyword := _KEYWORD.fullmatch(line)) and keyword[2]:
                self.values[self._new(keyword[1].lower(), number)] = keyword[2]
            else:
                self.refuse(f'line {number} has {line[:60]!r}. Write `keyword = value`, or start a comment with `!`.')
        if block:
            self.refuse(f'the block `{block}` has no end. Check that the file is complete, or add `end {block}`.')

    def refuse(self, message: str) -> NoReturn:
        raise InputError(f'In {self.path}, {message}')

    def flag(self, name: str, default: bool = False) -> bool:
        text = self.values.pop(name, str(default))
        if (word := text.lower().strip('.,')) not in ('t', 'true', 'f', 'false'):
            self.refuse(f'`{name}` is {text!r}. Give true or false.')
        return word.startswith('t')

    def choice(self, name: str, options: Sequence[str]) -> str:
        """Return one of the options; by default the first."""
        text = self.values.pop(name, options[0])
        if (word := text.lower().strip('\'"')) not in options:
            self.refuse(f'`{name}` is {text!r}. Give one of {", ".join(options)}.')
        return word

    def real(self, name: str, default: Any = None) -> Any:
        return float(self.numbers(self.values.pop(name), 1, name)[0]) if name in self.values else default

    def integer(self, name: str, default: int | None = None, least: int = 1) -> int:
        return self.integers(name, 1, None if default is None else (default,), least)[0]

    def integers(self, name: str, count: int, default: tuple[int, ...] | None = None, least: int = 1) -> Any:
        if name not in self.values:
            return default or self.refuse(f'`{name}` is missing. Add it.')
        text = self.values.pop(name)
        numbers = self.numbers(text, count, name)
        if (numbers % 1).any() or numbers.min() < least:
            self.refuse(f'`{name}` is {text!r}. Give whole numbers from {least} up.')
        return tuple(int(number) for number in numbers)

    def indices(self, name: str, highest: int = MAX_INDEX) -> tuple[int, ...]:
        """Return a list such as `1, 3-5`, counted from 0."""
        text = self.values.pop(name, '')
        found: list[int] = []
        for item in re.sub(r' ?[-:] ?', '-', ' '.join(re.sub('[,;]', ' ', text).split())).split():
            ends = re.fullmatch(r'(\d{1,9})(?:-(\d{1,9}))?', item, re.ASCII)
            if not ends or not 1 <= int(ends[1]) <= int(ends[2] or ends[1]) <= highest or len(found) > highest:
                self.refuse(f'`{name}` is {text[:60]!r}. Give numbers from 1 to {highest}, as in `1, 3-5`.')
            found += range(int(ends[1]) - 1, int(ends[2] or ends[1]))
        return tuple(dict.fromkeys(found))

    def block(self, name: str) -> tuple[list[str], float]:
        """Return a block's lines and the length of its unit in Å."""
        lines = self.blocks.pop(name, [])
        if lines and lines[0].lower() in _UNITS:
            return lines[1:], _UNITS[lines[0].lower()]
        return lines, 1.0

    def numbers(self, text: str, count: int, name: str) -> RealArray:
        words = text.replace(',', ' ').split()
        numbers = [fortran_number(word) if _NUMBER.fullmatch(word) else math.nan for word in words]
        if len(numbers) != count or not all(map(math.isfinite, numbers)):
            expected = 'one number' if count == 1 else f'{count} numbers'
            self.refuse(f'`{name}` has {text[:60]!r}. Give {expected} there, with a point for decimals.')
        return np.array(numbers)

    def _new(self, name: str, number: int) -> str:
        if name in self.values or name in self.blocks:
            self.refuse(f'line {number} repeats `{name}`. Keep one of the two.')
        return name


def format_win(values: Mapping[str, Any], blocks: Mapping[str, Sequence[str]]) -> str:
    """Return the text of a `.win` file."""
    lines = [f'{name} = {_format_value(name, value)}' for name, value in sorted(values.items())]
    for name, body in blocks.items():
        lines += ['', f'begin {name}', *body, f'end {name}']
    if broken := [line for line in lines if '\n' in line or '\r' in line]:
        raise InputError(f'{broken[0]!r} cannot be a line of a .win file. Take out the line break.')
    return '\n'.join(lines) + '\n'


def _format_value(name: str, value: Any) -> str:
    if name == 'exclude_bands' and isinstance(value, list | tuple):  # Wannier90 cuts long lines short
        runs = np.split(bands := np.unique(value), np.flatnonzero(np.diff(bands) > 1) + 1)
        return ', '.join(f'{run[0]}-{run[-1]}' if len(run) > 1 else str(run[0]) for run in runs if len(run))
    if isinstance(value, list | tuple):
        return ', '.join(_format_value(name, item) for item in value)
    return f'.{value}.'.lower() if isinstance(value, bool) else str(value)
