"""Runs that the scripts share. All are kept in one AiiDA profile inside WORK, so that none is done twice."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida.manage.configuration.settings import AiiDAConfigDir

from aiida_scdm.campaign import local_codes
from aiida_scdm.cli import main as aiida_scdm
from aiida_scdm.launch.foreground import use_foreground_runner
from aiida_scdm.launch.profile import load_profile
from aiida_scdm.launch.shortcuts import take_shortcuts

HERE = Path(__file__).resolve().parent
# The papers fix the model, so there is one try, whatever its error.
ONE_TRY = ('--max-tries', 1, '--tolerance', 10_000)


class Runs:
    def __init__(self, work: Path, pseudos: Path | None) -> None:
        self.work, self._pseudos = work.resolve(), ('--pseudos', pseudos) if pseudos else ()
        self.work.mkdir(parents=True, exist_ok=True)
        os.environ['AIIDA_PATH'] = str(self.work)
        AiiDAConfigDir.set(self.work / '.aiida')
        load_profile()
        take_shortcuts()

    def run(self, name: str, crystal: str | Path, mesh: int | tuple[int, ...], *options: object) -> orm.WorkChainNode:
        """Do `aiida-scdm run`, with the result folder WORK/name. Calling it in this process saves its start-up."""
        summary = self.work / name / 'summary.json'
        if not summary.exists():
            file = crystal if isinstance(crystal, Path) else crystal_file(crystal)
            words = ['run', file, '--out', summary.parent, '--mesh', *np.broadcast_to(mesh, 3), '--cores', 1, *ONE_TRY]
            words += options if '--pseudos' in options else options + self._pseudos
            with redirect_stdout(sys.stderr):
                aiida_scdm(list(map(str, words)), standalone_mode=False)
        return orm.load_node(json.loads(summary.read_text())['uuid'])

    def rerun(self, node: orm.WorkChainNode, **parameters: object) -> orm.WorkChainNode:
        """Run again with other settings. That needs no pw.x."""
        label = f'{node.pk} {sorted(parameters.items())}'
        query = orm.QueryBuilder().append(orm.WorkChainNode, filters={'label': label, 'attributes.exit_status': 0})
        if done := query.first(flat=True):
            return done
        codes = local_codes(['wannier90']) if parameters.get('localizer') == 'wannier90' else None
        builder = node.process_class.get_builder_from_result(node, {'parameters': parameters}, codes)
        builder.metadata.label = label
        new = use_foreground_runner().run_get_node(builder).node
        if not new.is_finished_ok:
            raise RuntimeError(f'The rerun {label} failed: {new.exit_message}')
        return new

    def validation(self, name: str, kpoints: np.ndarray) -> tuple[object, ...]:
        """Return the options that have pw.x compute the bands at these k-points."""
        np.savetxt(file := self.work / f'{name}.txt', kpoints)
        return '--validate', '--kpoints', file


def crystal_file(name: str) -> Path:
    return next(HERE.parent.glob(f'*/crystals/{name}.xsf'))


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
