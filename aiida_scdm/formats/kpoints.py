"""A text file of fractional k-points, three numbers a line."""

import math
import re
from pathlib import Path

import numpy as np

from aiida_scdm.arrays import RealArray
from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number, read_text

MAX_KPOINTS = 100_000


def read_kpoints(path: Path | str) -> RealArray:
    """Return the k-points. As in pw.x's and Wannier90's lists, a count may come first and a weight last."""
    lines = enumerate(read_text(path, 100 * MAX_KPOINTS).split('\n'), 1)
    rows = [(number, words) for number, line in lines if (words := _words(line))]
    if rows and len(rows[0][1]) == 1 and rows[0][1][0].isdigit():
        count = int(rows.pop(0)[1][0])
        if count != len(rows):
            raise InputError(f'{path} declares {count} k-points and lists {len(rows)}. Make them agree.')
    if not 0 < len(rows) <= MAX_KPOINTS:
        raise InputError(f'{path} lists {len(rows)} k-points. Give 1 to {MAX_KPOINTS}.')
    kpoints = []
    for number, words in rows:
        try:
            values = list(map(fortran_number, words))
        except ValueError:
            values = []
        if len(values) not in (3, 4) or len(words) != len(rows[0][1]) or not all(map(math.isfinite, values)):
            raise InputError(
                f'{path}, line {number}: {" ".join(words)[:60]!r} is not a k-point. Give three fractional coordinates '
                'on each line, with decimal points.'
            )
        kpoints.append(values[:3])
    if len(rows) > 1 and [words[0] for _, words in rows] == [str(index + 1) for index in range(len(rows))]:
        raise InputError(f'The first column of {path} numbers the lines. Remove it.')
    return np.array(kpoints)


def _words(line: str) -> list[str]:
    line = re.split('[#!]', line)[0].strip()
    if re.search(r'\d,\d', line) and re.search(r'\d[\s;]+[-\d]', line):  # decimal commas, between other separators
        line = line.replace(',', '.')
    return [word for word in re.split(r'[\s,;"]+', line) if word]
