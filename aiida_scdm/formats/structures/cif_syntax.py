"""The syntax of CIF 1 and 2: blocks of tags with their values.

The parsers of ASE and PyCifRW stop at the first flaw, and databases' files have many, in authors' names and the like.
Here a flaw counts only once its loop is asked for.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from aiida_scdm.errors import InputError

UNKNOWN = ('?', '.', '')
_TOKEN = re.compile(
    r"""
      ^[ \t]*;(?P<text>(?s:.*?))\n[ \t]*;
    | \#.*
    | '{3}(?P<long>(?s:.*?))'{3}
    | '(?P<single>.*?)'(?=\s|$)
    | "(?P<double>.*?)"(?=\s|$)
    | (?P<list>\[.*?\])(?=\s|$)
    | (?P<word>\S+)
    """,
    re.M | re.X,
)


@dataclass
class Block:
    """One block of data. Tags are in small letters, with `_` for the dot of the newer names."""

    values: dict[str, list[str]] = field(default_factory=dict)
    flawed: set[str] = field(default_factory=set)  # the tags of loops whose values do not fill whole rows

    def column(self, *tags: str) -> list[str]:
        """Return the values of the first of these tags that has any that is known, else an empty list."""
        for tag in tags:
            if tag in self.flawed:
                raise ValueError(f'the loop of {tag} has a row with too few or too many values')
            values = self.values.get(tag, [])
            if any(value not in UNKNOWN for value in values):
                return values
        return []

    def value(self, *tags: str) -> str:
        """Return the first value of `column`, or an empty string."""
        return next(iter(self.column(*tags)), '')

    def tags_like(self, pattern: str) -> list[str]:
        """Return the tags that hold the pattern and have a known value."""
        return [tag for tag, values in self.values.items() if re.search(pattern, tag) and set(values) - set(UNKNOWN)]


@dataclass(frozen=True)
class _Token:
    text: str
    bare: bool  # neither quoted nor a list
    starts_line: bool

    @property
    def is_tag(self) -> bool:
        return self.bare and self.text.startswith('_')


def cif_number(word: str) -> float:
    """Return a number such as `5.431(2)`, without its uncertainty."""
    try:
        return float(word.partition('(')[0].lower().replace('d', 'e'))
    except ValueError:
        raise InputError(f'It has {word[:40]!r} where a number belongs. Correct it.') from None


def parse_cif(text: str) -> list[Block]:
    """Return the file's blocks."""
    blocks = [Block()]
    tags: list[str] = []
    values: list[_Token] = []
    in_loop = False
    for token in _tokens(text):
        starts_block = token.bare and token.text.lower().startswith('data_') and token.starts_line
        starts_loop = token.bare and token.text.lower() == 'loop_'
        extends_header = token.is_tag and in_loop and not values
        if (starts_block or starts_loop or token.is_tag) and not extends_header:
            _store(blocks[-1], tags, values, in_loop)
            tags = []
            values = []
            in_loop = starts_loop
        if starts_block:
            blocks.append(Block())
        elif token.is_tag:
            tags.append(token.text.lower().replace('.', '_'))
        elif not starts_loop:
            values.append(token)
    _store(blocks[-1], tags, values, in_loop)
    return blocks


def _tokens(text: str) -> Iterator[_Token]:
    end = 0
    for match in _TOKEN.finditer(text):
        starts_line = not end or '\n' in text[end : match.start()]
        end = match.end()
        if match.lastgroup:
            yield _Token(match[match.lastgroup].strip(), match.lastgroup == 'word', starts_line)


def _store(block: Block, tags: list[str], tokens: list[_Token], in_loop: bool) -> None:
    if not tags:
        return
    values: list[str] = []
    # People leave out the quotes around `P 21/c` and `x, y, z`.
    one_value_a_line = len(tags) == 1 and (not in_loop or tags[0].endswith('xyz'))
    for token in tokens:
        continues = values and token.bare and not token.starts_line
        if continues and (one_value_a_line or values[-1].endswith(',')):
            values[-1] += f' {token.text}'
        else:
            values.append(token.text)
    if len(values) % len(tags):
        block.flawed.update(tags)
    for index, tag in enumerate(tags):
        column = values[index :: len(tags)]
        if block.values.setdefault(tag, column) != column and re.match('_cell_(length|angle)|_atom_site_fract', tag):
            raise InputError(f'It gives {tag} twice in one block. Keep one of the two.')
