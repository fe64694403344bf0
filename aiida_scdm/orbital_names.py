"""The text of the setting `orbitals`, such as `V:t2g O:p`. It is checked before pw.x runs, and with no NumPy."""

import math
import re
import string
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aiida_scdm.errors import InputError

AUTOMATIC = 'auto'
NO_ORBITALS = 'none'
EMPTY_SITE = 'X'
SHELL_LETTERS = 'spdf'
# For each l, the real spherical harmonics in Wannier90's order
HARMONIC_NAMES = (
    ('s',),
    ('pz', 'px', 'py'),
    ('dz2', 'dxz', 'dyz', 'dx2-y2', 'dxy'),
    ('fz3', 'fxz2', 'fyz2', 'fz(x2-y2)', 'fxyz', 'fx(x2-3y2)', 'fy(3x2-y2)'),
)
# These refer to the axes of a site's own octahedron or cube.
_CUBIC_SETS = {'t2g': ('dxz', 'dyz', 'dxy'), 'eg': ('dz2', 'dx2-y2')}
_SETS = {
    **dict(zip(SHELL_LETTERS, HARMONIC_NAMES, strict=True)),
    **_CUBIC_SETS,
    **{name: (name,) for names in HARMONIC_NAMES for name in names},
}
_EXAMPLE = "Write SITE:SHELL, as in 'V:t2g O:p', or `auto`."
_LONGEST_TEXT = 20_000
_PERPENDICULAR = 0.01  # the largest cosine between given axes

Vector = tuple[float, ...]


@dataclass(frozen=True)
class ShellRequest:
    """Some orbitals of one shell, on each of some sites."""

    sites: tuple[str, ...]  # each an element, a tag, or an atom's number
    name: str  # as the user wrote it
    number: int | None  # n, if it is given
    harmonics: tuple[str, ...]
    has_local_axes: bool  # they follow the site's neighbours
    z_axis: Vector | None
    x_axis: Vector | None

    @property
    def degree(self) -> int:
        """The angular momentum l."""
        return SHELL_LETTERS.index(self.harmonics[0][0])


class Label(NamedTuple):
    """The parts of a label such as `V2 3dxy`."""

    element: str  # V
    shell: str  # 3d
    orbital: str  # 3dxy


def split_label(label: str) -> Label:
    """Return the parts of a function's label. Its spin is left out."""
    site, orbital, *_ = label.split()
    num_digits = len(orbital) - len(orbital.lstrip(string.digits))
    return Label(site.rstrip(string.digits), orbital[: num_digits + 1], orbital)


def parse_orbitals(text: str) -> list[ShellRequest]:
    """Return what a text such as `Ni:d O:s,p` or `V2:dxy:z=0,0,1:x=1,1,0` asks for."""
    if len(text) > _LONGEST_TEXT:
        raise InputError(f'`orbitals` is longer than {_LONGEST_TEXT} characters. Name elements in place of atoms.')
    tight = re.sub(r'\s*([:,=;])\s*', r'\1', text)
    requests = [request for term in tight.split() for request in _parse_term(term)]
    if not requests:
        raise InputError(f'`orbitals` is empty. {_EXAMPLE}')
    return requests


def find_sites(name: str, symbols: Sequence[str], kinds: Sequence[str]) -> list[int]:
    """Return the sites, counted from 0, that a name means: an element, else a tag, else `2` or `V2` for the second."""
    wanted = name.lower()
    for names in (symbols, kinds):
        sites = [site for site, candidate in enumerate(names) if candidate.lower() == wanted]
        if sites:
            return sites
    for site, symbol in enumerate(symbols):
        if wanted in (str(site + 1), f'{symbol.lower()}{site + 1}'):
            return [site]
    known = ', '.join(dict.fromkeys([*symbols, *kinds]))
    raise InputError(
        f"`orbitals` names the site {name!r}, which the crystal lacks. Use {known}, or an atom's number in the "
        f'primitive cell, from 1 to {len(kinds)}.'
    )


def check_sites(text: str, symbols: Sequence[str], kinds: Sequence[str]) -> None:
    """Refuse atoms that a crystal lacks. Its empty sites are not known before pw.x has run."""
    if text in (NO_ORBITALS, AUTOMATIC):
        return
    for request in parse_orbitals(text):
        for name in request.sites:
            if not re.fullmatch(rf'{EMPTY_SITE}\d*', name.upper()):
                find_sites(name, symbols, kinds)


def _parse_term(term: str) -> list[ShellRequest]:
    sites, *fields = term.split(':')
    if not sites or not fields:
        raise InputError(f'{term!r} in `orbitals` lacks a site or a shell. {_EXAMPLE}')
    shells, *options = (field.lower() for field in fields)
    axes = dict(_parse_axis(option, term) for option in options if option != 'local')
    _check_axes(axes, 'local' in options, term)

    requests = []
    for shell in re.split('[,;]', shells):
        digit, name = re.split(r'(?<=^[1-9])|^(?![1-9])', shell, maxsplit=1)
        if name not in _SETS:
            raise InputError(
                f'There is no orbital {shell!r}, as in {term!r}. Use s, p, d, f, t2g, eg, or one of '
                f'{", ".join(name for names in HARMONIC_NAMES[1:] for name in names)}.'
            )
        number = int(digit) if digit else None
        is_local = not axes and ('local' in options or name in _CUBIC_SETS)
        requests.append(
            ShellRequest(tuple(sites.split(',')), shell, number, _SETS[name], is_local, axes.get('z'), axes.get('x'))
        )
    return requests


def _parse_axis(option: str, term: str) -> tuple[str, Vector]:
    """Return the name of an axis and its unit vector."""
    name, _, numbers = option.partition('=')
    try:
        vector = [float(number) for number in numbers.split(',')]
    except ValueError:
        vector = []
    length = math.hypot(*vector)
    if name not in ('z', 'x') or len(vector) != 3 or not 0 < length < math.inf:
        raise InputError(f'{option!r} in {term!r} is not an axis. Write `local`, or z=0,0,1:x=1,1,0 after the shell.')
    return name, tuple(component / length for component in vector)


def _check_axes(axes: dict[str, Vector], is_local: bool, term: str) -> None:
    if axes and is_local:
        raise InputError(f'{term!r} has both `local` and an axis. Leave out one.')
    if len(axes) < 2:
        return
    cosine = sum(z * x for z, x in zip(axes['z'], axes['x'], strict=True))
    if abs(cosine) > _PERPENDICULAR:
        raise InputError(f'The axes z and x in {term!r} are not perpendicular. Correct one, or give z alone.')
