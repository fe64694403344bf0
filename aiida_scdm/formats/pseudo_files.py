"""Which UPF file belongs to an element, and the cutoffs suggested for it."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number, read_text
from aiida_scdm.formats.upf import LARGEST_FILE, parse_upf

_UPF_NAME = re.compile(r'[^.].*\.upf(\.(gz|bz2|xz))?', re.I)


@dataclass(frozen=True)
class UpfFile:
    """The text of a UPF file. Its header has attributes in version 2, and commented lines in version 1."""

    path: Path
    text: str

    def _header(self, attribute: str, line: str) -> str:
        header = self.text.partition('<PP_HEADER')[2].partition('<PP_MESH')[0]
        match = re.search(rf"""\b{attribute}\s*=\s*["']\s*([^"'\s]*)""", header) or re.search(line, header, re.M)
        return match[1] if match else ''

    @property
    def element(self) -> str:
        return self._header('element', r'^\s*(\w+)\s+Element').capitalize()

    @property
    def cutoffs(self) -> tuple[float, float]:
        """Return the header's cutoffs of wavefunctions and density in Ry, which are zero in most files."""
        lines = {'wfc_cutoff': r'(\S+)\s+\S+\s+Suggested cutoff', 'rho_cutoff': r'(\S+)\s+Suggested cutoff'}
        first, second = (fortran_number(self._header(*item) or '0') for item in lines.items())
        return first, second


def find_upf(paths: Sequence[Path], element: str) -> UpfFile:
    """Return the element's file. One that is named directly wins over those in a folder."""
    named = [_read(path) for path in paths if not path.is_dir()]
    found = [file for file in named if file.element == element]
    inside = [
        file for path in paths if path.is_dir() for file in sorted(path.iterdir()) if _UPF_NAME.fullmatch(file.name)
    ]
    # Libraries name their files after the element, which spares reading the rest.
    likely = [path for path in inside if re.match(rf'{element}(?![a-z])', path.name, re.I)]
    found = found or [file for file in map(_read, likely) if file.element == element]
    found = found or [
        file for path in inside if (file := UpfFile(path, read_text(path, LARGEST_FILE))).element == element
    ]
    if not found:
        raise InputError(
            f'There is no pseudopotential for {element} in {", ".join(map(str, paths))}. '
            'Add its UPF file with another --pseudos.'
        )
    if len({file.text for file in found}) > 1:
        names = ', '.join(file.path.name for file in found)
        raise InputError(f'There are several pseudopotentials for {element}: {names}. Pass --pseudos with one file.')
    return _read(found[0].path)


def _read(path: Path) -> UpfFile:
    file = UpfFile(path, read_text(path, LARGEST_FILE))
    if not file.element:
        raise InputError(f'{path} is not a pseudopotential in the UPF format. Give a file of UPF version 1 or 2.')
    if '</PP_RHOATOM>' not in file.text or ('<UPF' in file.text and '</UPF>' not in file.text):
        raise InputError(f'{path} is cut short. Copy or download it again.')
    return file


def suggested_cutoffs(file: UpfFile, stringency: str) -> tuple[float, float] | None:
    """Return the cutoffs in Ry from a `cutoffs.json` beside the file, else from its header, else None.

    The JSON maps elements to `cutoff_wfc` and `cutoff_rho`, directly as in SSSP or under each stringency.
    """
    table = file.path.with_name('cutoffs.json')
    try:
        wavefunctions, density = file.cutoffs
    except ValueError:
        raise InputError(f'The cutoffs in the header of {file.path} are not numbers. Correct them.') from None
    if table.exists():
        text = read_text(table, LARGEST_FILE)
        try:
            content = json.loads(text)
            if entry := content.get(stringency, content.get('normal', content)).get(file.element):
                wavefunctions, density = float(entry['cutoff_wfc']), float(entry.get('cutoff_rho', 0))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f'{table} cannot be read ({error}). Give it the form {{"Si": {{"cutoff_wfc": 30, "cutoff_rho": 120}}}}.'
            ) from None
    if not 0 < wavefunctions < 1e4:
        return None
    if density < 4 * wavefunctions - 1e-2:
        density = wavefunctions * density_cutoff_ratio(file.text, file.path.name)
    return wavefunctions, density


@lru_cache  # a campaign asks once for each crystal
def density_cutoff_ratio(text: str, name: str) -> int:
    """Return the usual ecutrho / ecutwfc, which is higher for a file with augmentation charges."""
    return 4 if parse_upf(text, name).augmentation is None else 8
