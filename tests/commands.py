"""Run the console scripts as a user would, in their own AiiDA folder and with the environment not activated."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
from ase.build import bulk
from ase.io import write

PSEUDOS = Path('/usr/share/espresso/pseudo')
REPOSITORY = Path(__file__).parent.parent
SCRIPTS = Path(sys.executable).parent
# A run of a few seconds, which makes one try and is not flagged.
TINY = ['--ecutwfc', '12', '--mesh', '3', '3', '3', '--tolerance', '10000', '--cores', '1']
SILICON = ['--pseudos', PSEUDOS / 'Si.pz-vbc.UPF', *TINY]


class Installation:
    def __init__(self, folder):
        self.folder = folder
        (folder / '.aiida').mkdir(parents=True)
        path = [part for part in os.environ['PATH'].split(os.pathsep) if Path(part) != SCRIPTS]
        self.environment = os.environ | {'AIIDA_PATH': str(folder), 'PATH': os.pathsep.join(path)}

    def call(self, script, *arguments, status=0):
        command = [SCRIPTS / script, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == status and 'Traceback' not in done.stderr, done.stdout + done.stderr
        return done

    def scdm(self, *arguments, status=0):
        return self.call('aiida-scdm', *arguments, status=status)

    def python(self, code):
        (self.folder / 'script.py').write_text(code)
        return self.call('verdi', 'run', 'script.py').stdout

    def report(self, name, *filters):
        return json.loads(self.scdm('report', name, '--json', *filters).stdout)

    def programs(self, name):
        """Return the running processes of a program that work in this installation's folder."""
        found = psutil.process_iter(['name', 'cwd'])
        return [
            own
            for own in found
            if own.info['name'] == name and Path(own.info['cwd'] or '/').is_relative_to(self.folder)
        ]

    def hold_pw(self, calculation):
        """Have pw.x make the file `held` and then sleep, in place of this calculation. None lets it run."""
        wrapper = self.folder / 'bin' / 'pw.x'
        if not wrapper.exists():
            wrapper.parent.mkdir()
            held = f'if grep -qf {self.folder}/hold aiida.in; then touch {self.folder}/held; sleep 600; fi'
            wrapper.write_text(f'#!/bin/sh\n{held}\nexec {shutil.which("pw.x")} "$@"\n')
            wrapper.chmod(0o755)
            self.environment['PATH'] = f'{wrapper.parent}{os.pathsep}{self.environment["PATH"]}'
        (self.folder / 'hold').write_text(f"calculation = '{calculation}'\n")

    def stop_daemon(self):
        subprocess.run(
            [SCRIPTS / 'verdi', 'daemon', 'stop', '--timeout', '60'], env=self.environment, capture_output=True
        )


def write_silicon(path, lattice_constant=5.431):
    path.parent.mkdir(exist_ok=True)
    write(path.parent / 'new', bulk('Si', a=lattice_constant), format='xsf')
    return Path(shutil.move(path.parent / 'new', path))
