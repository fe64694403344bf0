"""Symmetry operations as crystallographers write them, and the atoms that they make of a list of sites."""

import re
from dataclasses import dataclass

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.crystal.crystal import Crystal, check_size
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number

SAME_SITE = 0.05  # Å; images this close are one special position with rounded coordinates
FULL_SITE = 0.99  # the least occupancy that counts as a whole atom
ORDER_REMEDY = 'pw.x needs one whole atom on each site. Give an ordered cell.'
_MAX_OPERATIONS = 1600  # the magnetic groups of the largest cells have 1536
_METRIC_TOLERANCE = 2e-3  # relative; a cell's lengths and angles are rounded
_TERM = re.compile(r'([-+]?)(\d*\.?\d+(?:/\d+)?)?\*?([xyz]?)')


@dataclass(frozen=True)
class Operations:
    """Each takes the fractional point r to W r + t."""

    rotations: RealArray  # (operation, 3, 3)
    translations: RealArray  # (operation, 3)
    time_reversals: RealArray  # −1 where time is reversed, else 1

    @classmethod
    def parse(cls, texts: list[str]) -> 'Operations':
        """Read operations such as `-y,x-y,z+1/2`. A fourth part of −1 reverses time."""
        _check_count(len(texts))
        matrices, signs = zip(*map(_parse_operation, texts), strict=True)
        affine = np.array(matrices)
        return cls(affine[..., :3], affine[..., 3], np.array(signs))

    def followed_by(self, other: 'Operations') -> 'Operations':
        """Return each of these operations followed by each of the others."""
        _check_count(len(self.rotations) * len(other.rotations))
        first, second = np.indices((len(self.rotations), len(other.rotations))).reshape(2, -1)
        moved = np.einsum('gij,gj->gi', other.rotations[second], self.translations[first])
        return Operations(
            other.rotations[second] @ self.rotations[first],
            moved + other.translations[second],
            self.time_reversals[first] * other.time_reversals[second],
        )

    def fit(self, cell: RealArray) -> bool:
        """Return whether every rotation keeps the cell's lengths and angles."""
        metric = cell @ cell.T
        lengths = np.linalg.norm(cell, axis=1)
        changes = self.rotations.swapaxes(1, 2) @ metric @ self.rotations - metric
        return bool((np.abs(changes) < _METRIC_TOLERANCE * np.outer(lengths, lengths)).all())


def _check_count(count: int) -> None:
    if count > _MAX_OPERATIONS:
        raise InputError(f'It lists more than {_MAX_OPERATIONS} symmetry operations. Give a smaller cell.')


def _parse_operation(text: str) -> tuple[RealArray, int]:
    """Return the matrix (W | t), and −1 if time is reversed."""
    parts = re.sub(r"""[\s'"]""", '', text.lower()).split(',')
    unreadable = InputError(f'The symmetry operation {text[:60]!r} cannot be read. Write it like -y,x-y,z+1/2.')
    if len(parts) < 3 or parts[3:] not in ([], ['1'], ['+1'], ['-1']):
        raise unreadable
    matrix = np.zeros((3, 4))
    for row, part in zip(matrix, parts[:3], strict=True):
        for term in filter(None, re.split('(?=[-+])', part)):
            match = _TERM.fullmatch(term)
            if not match or not (match[2] or match[3]):
                raise unreadable
            sign, size, axis = match.groups()
            row[['x', 'y', 'z', ''].index(axis)] += fortran_number(sign + (size or '1'))
    if not np.isclose(abs(np.linalg.det(matrix[:, :3])), 1):
        raise unreadable
    return matrix, int(''.join(parts[3:]) or 1)


def expand_sites(sites: Crystal, operations: Operations) -> Crystal:
    """Return every image of the sites in the cell. Moments turn as axial vectors."""
    to_fractional = np.linalg.inv(sites.cell)
    owners: list[int] = []
    makers: list[int] = []  # the operation that makes each atom
    positions = np.empty((0, 3))
    for index, site in enumerate(sites.positions @ to_fractional):
        images = operations.rotations @ site + operations.translations
        for maker, image in enumerate(images):
            # Some files list equivalent atoms as well as the operations.
            taken = np.flatnonzero(periodic_lengths(positions - image, sites.cell) < SAME_SITE)
            if any(sites.kinds[owners[atom]] == sites.kinds[index] for atom in taken):
                continue
            offsets = (images - image + 0.5) % 1 - 0.5
            exact = image + offsets[periodic_lengths(offsets, sites.cell) < SAME_SITE].mean(axis=0)
            positions = np.vstack([positions, exact.round(12) % 1])
            owners.append(index)
            makers.append(maker)
        if len(owners) > _MAX_OPERATIONS:  # a wrong setting may pass the limit on atoms, but is not followed for ever
            check_size(len(owners))
    moments = None
    if sites.moments is not None:
        signs = np.linalg.det(operations.rotations) * operations.time_reversals
        axial = operations.rotations * signs[:, None, None]
        moments = np.einsum('aij,aj->ai', axial[makers], sites.moments[owners] @ to_fractional) @ sites.cell
    labels = sites.site_labels or sites.kinds
    return Crystal(
        sites.cell,
        positions @ sites.cell,
        [sites.symbols[owner] for owner in owners],
        [sites.kinds[owner] for owner in owners],
        [labels[owner] for owner in owners],
        moments,
        notes=sites.notes,
    )


def periodic_lengths(differences: RealArray, cell: RealArray) -> RealArray:
    """Return the lengths in Å of fractional differences that are nearly lattice vectors, less those vectors."""
    return np.linalg.norm((differences - np.rint(differences)) @ cell, axis=1)
