"""Runs of the command `aiida-scdm`. All are kept in one AiiDA profile inside WORK, so that none is done twice."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

COMMAND = Path(sys.executable).with_name('aiida-scdm')
# The papers fix the model, so there is one try, whatever its error.
ONE_TRY = ('--max-tries', 1, '--tolerance', 10_000)


class Result:
    """A result folder, and the workchain behind it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.summary = folder, json.loads((folder / 'summary.json').read_text())
        self.bands = dict(np.load(folder / 'bands.npz'))

    def load_node(self) -> Any:
        import aiida  # it reads AIIDA_PATH when it is imported
        from aiida import orm

        aiida.load_profile()
        return orm.load_node(self.summary['uuid'])

    def plain_bands(self) -> np.ndarray:
        """Return the bands of plain Wannier interpolation, as in the papers: no transform and no refinement."""
        return self.load_node().outputs.unrefined_model.get_models()[0].bands(self.bands['kpoints'])

    def plain_errors(self, top: float = np.inf, count: int | None = None) -> np.ndarray:
        """Return |plain − pw.x| in meV, for the states of the lowest `count` bands that lie below `top`."""
        bands = self.plain_bands()[:, :count]
        exact = self.bands['dft'][:, : bands.shape[1]]
        return 1000 * np.abs(bands - exact)[exact <= top]

    def eta(self, bands: np.ndarray) -> float:
        """Return η₂ in meV between some bands and pw.x's."""
        exact = self.bands['dft'][:, : bands.shape[1]]
        occupations = np.exp(-np.logaddexp(0, (np.array([bands, exact]) - self.summary['level'] - 2) / 0.1))
        return 1000 * np.sqrt(np.average((bands - exact) ** 2, weights=np.sqrt(occupations.prod(axis=0))))


class Runs:
    def __init__(self, work: Path, pseudos: Path | None) -> None:
        self.work, self._pseudos = work.resolve(), ('--pseudos', pseudos) if pseudos else ()
        (self.work / '.aiida').mkdir(parents=True, exist_ok=True)
        os.environ['AIIDA_PATH'] = str(self.work)

    def run(self, name: str, crystal: str | Path, mesh: int | tuple[int, ...], *options: object) -> Result:
        """Do `aiida-scdm run`, with the result folder WORK/name."""
        file = crystal if isinstance(crystal, Path) else crystal_file(crystal)
        options += () if '--pseudos' in options else self._pseudos
        return self._result(name, 'run', file, '--mesh', *np.broadcast_to(mesh, 3), '--cores', 1, *ONE_TRY, *options)

    def rerun(self, result: Result, **parameters: object) -> Result:
        """Do `aiida-scdm rerun` with other settings, which needs no pw.x. `None` makes a setting automatic."""
        name = '_'.join([result.folder.name, *(f'{key}={value}' for key, value in parameters.items())])
        overrides = self.work / f'{name}.yaml'
        overrides.write_text(json.dumps({'parameters': parameters}))
        return self._result(name, 'rerun', result.summary['uuid'], '--overrides', overrides)

    def validation(self, name: str, kpoints: np.ndarray) -> tuple[object, ...]:
        """Return the options that have pw.x compute the bands at these k-points."""
        np.savetxt(file := self.work / f'{name}.txt', kpoints)
        return '--validate', '--kpoints', file

    def _result(self, name: str, *arguments: object) -> Result:
        folder = self.work / name
        if not (folder / 'summary.json').exists():
            subprocess.run([COMMAND, *map(str, arguments), '--out', folder], stdout=sys.stderr, check=True)
        return Result(folder)


def wannierize(seedname: Path, *options: object) -> dict[str, Any]:
    """Do `aiida-scdm wannierize`, and return its summary."""
    return json.loads(subprocess.check_output([COMMAND, 'wannierize', seedname, *map(str, options), '--json']))


def crystal_file(name: str) -> Path:
    return next(Path(__file__).resolve().parent.parent.glob(f'*/crystals/{name}.xsf'))


def print_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    print()
    for row in (header, ['---'] * len(header)):
        print('|', ' | '.join(map(str, row)), '|')
    for row in rows:
        print('|', ' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in row), '|', flush=True)


def main(description: str | None, *parts: Callable[[Runs], Any]) -> None:
    """Run the parts that the command line names, or all."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument('work', type=Path, help='the folder for the profile, the results and the pictures')
    parser.add_argument('parts', nargs='*', help=f'any of: {", ".join(named)}')
    parser.add_argument('--pseudos', type=Path, help='PseudoDojo 0.4 for PBE, which is otherwise downloaded')
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.parts) - set(named):
        parser.error(f'there is no part {unknown.pop()}')
    runs = Runs(arguments.work, arguments.pseudos)
    for name in arguments.parts or named:
        named[name](runs)
