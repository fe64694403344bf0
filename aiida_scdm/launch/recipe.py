"""What a user asks for, apart from the crystals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aiida_scdm.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options of `aiida-scdm run` and `submit`, under the same names."""

    protocol: str | None = None
    pseudos: Sequence[str | Path] | str | Path = ()  # files and folders, or one family's label
    overrides: Mapping[str, Any] = field(default_factory=dict)  # as for `get_builder_from_protocol`
    spin: str | None = None  # none, collinear, non-collinear or spin-orbit; None follows the moments
    moments: str | None = None
    keep_cell: bool = False
    ht_only: bool = False
    mesh: Sequence[int] | None = None
    kpoints: str | Path | None = None
    eigenvalues: str | Path | None = None
    computer: str | None = None
    codes: Sequence[str] = ()
    cores: int | None = None
    queue: str | None = None
    account: str | None = None
    walltime: float | None = None  # hours

    def __post_init__(self) -> None:
        for name, value in self.overrides.get('cutoffs', {}).items():
            if name not in ('ecutwfc', 'ecutrho') or type(value) not in (int, float) or not 0 < value < 1e5:
                raise InputError(f'The cutoff {name} cannot be {value!r}. Give ecutwfc or ecutrho, positive and in Ry.')

    def pseudo_sources(self) -> list[str]:
        given = self.pseudos or self.overrides.get('pseudo_family', ())
        return [str(source) for source in ([given] if isinstance(given, str | Path) else given)]
