"""Hubbard corrections as users give them: in `--hubbard`, or in a `HubbardStructureData`."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from aiida_scdm.crystal.crystal import Crystal
from aiida_scdm.crystal.elements import element_of
from aiida_scdm.crystal.moments import split_kinds
from aiida_scdm.errors import InputError

# Orthogonalized atomic orbitals count no charge twice. They are aiida-quantumespresso's default too.
DEFAULT_PROJECTORS = 'ortho-atomic'
NOTE = 'Hubbard correction:'  # how the note on it begins
_ENTRY = re.compile(r'(?P<name>[a-z][\w]*)[:-](?P<shell>[1-6][spdf])=(?P<value>[-+]?[\d.]+(?:[ed][-+]?\d+)?)', re.I)
_LARGEST_U = 50  # eV; several times any U in use
_LARGEST_TEXT = 10_000  # characters


class Term(NamedTuple):
    """One parameter that acts on each atom of a kind."""

    type: str  # as in pw.x's card: U, J0, J, ...
    shell: str  # such as 3d
    value: float  # eV


@dataclass(frozen=True)
class Hubbard:
    """The Hubbard correction of one crystal."""

    by_kind: dict[str, list[Term]] = field(default_factory=dict)
    # With a V between atoms or shells, all parameters are here, as tuples of aiida-quantumespresso. They name atoms by
    # their index, so they hold in one cell only.
    by_atom: list[tuple[Any, ...]] = field(default_factory=list)
    projectors: str = DEFAULT_PROJECTORS
    formulation: str = 'dudarev'

    def __bool__(self) -> bool:
        return bool(self.by_kind or self.by_atom)

    def note(self) -> str:
        """Return the sentence that tells the user what is applied."""
        if not self:
            return f'{NOTE} none, since no atom of this crystal has a U.'
        if self.by_atom:
            count = len(self.by_atom)
            return f'{NOTE} {count} parameters with {self.projectors} projectors. They name atoms, so the cell is kept.'
        terms = [
            f'{term.type} = {term.value:g} eV on {kind} {term.shell}'
            for kind, terms in self.by_kind.items()
            for term in terms
        ]
        return f'{NOTE} {", ".join(terms)}, with {self.projectors} projectors.'


def parse_hubbard(text: str | None) -> dict[str, Term]:
    """Return the U for each name in a text such as `Ni:3d=6 O:2p=1.5`."""
    if text is None:
        return {}
    words = re.sub(r'\s*([:=])\s*', r'\1', text[:_LARGEST_TEXT]).replace(',', ' ').split()
    if not words or len(text) > _LARGEST_TEXT:
        raise InputError("--hubbard is empty or far too long. Give atoms, shells and values in eV, as in 'Ni:3d=6'.")
    terms = {}
    for word in words:
        entry = _ENTRY.fullmatch(word)
        value = _number(entry['value']) if entry else None
        if entry is None or value is None:
            raise InputError(f"--hubbard cannot read {word!r}. Give an atom, a shell and a U in eV, as in 'Ni:3d=6'.")
        if not 0 <= value <= _LARGEST_U:
            raise InputError(f'--hubbard has a U of {value:g}. Give one between 0 and {_LARGEST_U}, in eV.')
        name = entry['name'].capitalize()
        element_of(entry['name'])  # refuses a misspelt element
        if name in terms:
            raise InputError(f'--hubbard names {name} twice. Give one shell and one U for each atom.')
        terms[name] = Term('U', entry['shell'].lower(), value)
    return terms


def _number(text: str) -> float | None:
    try:
        return float(text.lower().replace('d', 'e'))
    except ValueError:
        return None


def assign_hubbard(
    crystal: Crystal, named: dict[str, Term], projectors: str | None, skip_absent: bool = False
) -> tuple[Crystal, Hubbard]:
    """Return the crystal with its final kinds, and the U of each. Atoms with different values get different kinds.

    A name is an element, a site label, a kind of the file, or a kind that the moments have made. With `skip_absent`,
    a name of an element that the crystal lacks is no error, so that one table serves a whole campaign.
    """
    terms: list[list[Term]] = [[] for _ in crystal.symbols]
    elements = set(crystal.symbols)
    # A tag wins over its element.
    for name in sorted(named, key=lambda name: name not in elements):
        if skip_absent and element_of(name) not in elements:
            continue
        for atom in _atoms_named(crystal, name):
            terms[atom] = [named[name]]
    terms = [[term for term in atom_terms if term.value] for atom_terms in terms]  # a U of 0 is none
    return with_terms(crystal, terms, Hubbard(projectors=projectors or DEFAULT_PROJECTORS))


def with_terms(crystal: Crystal, terms: list[list[Term]], hubbard: Hubbard) -> tuple[Crystal, Hubbard]:
    """Return the crystal with its final kinds, and `hubbard` with the terms, which are given for each atom, by kind."""
    final = split_kinds(crystal)
    pairs = list(zip(final.kinds, map(tuple, terms), strict=True))
    distinct = list(dict.fromkeys(pairs))
    if len(distinct) > len(set(final.kinds)):
        kinds = [kind for kind, _ in distinct]
        # pw.x takes no such name, so `split_kinds` gives these atoms new ones.
        names = {pair: f'{pair[0]} {number}' for number, pair in enumerate(distinct) if kinds.count(pair[0]) > 1}
        marked = [names.get(pair, pair[0]) for pair in pairs]
        final = split_kinds(replace(crystal, kinds=marked))
    by_kind = {kind: atom_terms for kind, atom_terms in zip(final.kinds, terms, strict=True) if atom_terms}
    return final, replace(hubbard, by_kind=by_kind)


def _atoms_named(crystal: Crystal, name: str) -> list[int]:
    namings = [crystal.symbols, crystal.site_labels or [], crystal.kinds, split_kinds(crystal).kinds]
    for names in namings:
        atoms = [atom for atom, atom_name in enumerate(names) if atom_name.lower() == name.lower()]
        if atoms:
            return atoms
    known = sorted({atom_name for names in namings for atom_name in names})
    raise InputError(f'--hubbard names {name}, which is not in the cell. Use {", ".join(known)}.')


def read_hubbard(structure: Any) -> Hubbard:
    """Return the correction of a `HubbardStructureData`, with the meaning of the card that it would give pw.x."""
    given = structure.hubbard
    hubbard = Hubbard(projectors=given.projectors, formulation=given.formulation)
    for parameter in given.parameters:
        joins_atoms = parameter.atom_index != parameter.neighbour_index or any(parameter.translation)
        if joins_atoms or parameter.atom_manifold != parameter.neighbour_manifold:
            return replace(hubbard, by_atom=given.to_list())
    kinds = structure.get_site_kindnames()
    by_kind: dict[str, list[Term]] = {}
    for parameter in given.parameters:
        name = parameter.hubbard_type
        if name in ('Ueff', 'V'):  # V of an atom with itself is its U
            name = 'U'
        term = Term(name, parameter.atom_manifold, parameter.value)
        kind = kinds[parameter.atom_index]
        terms = by_kind.setdefault(kind, [])
        if term in terms:
            continue
        if any((other.type, other.shell) == (term.type, term.shell) for other in terms):
            raise InputError(f'The atoms of the kind {kind} differ in their {term.type}. Give them kinds of their own.')
        terms.append(term)
    return replace(hubbard, by_kind=by_kind)


def carry_hubbard(crystal: Crystal, hubbard: Hubbard) -> tuple[Crystal, Hubbard]:
    """Return the crystal with its final kinds, and a correction that was given for its present kinds on those."""
    final, carried = with_terms(crystal, [hubbard.by_kind.get(kind, []) for kind in crystal.kinds], hubbard)
    if hubbard.by_atom and len(set(final.kinds)) > len(set(crystal.kinds)):
        raise InputError(
            'The moments split a kind of a structure with a Hubbard V. Give those atoms kinds of their own in the '
            'HubbardStructureData.'
        )
    return final, carried
