"""A folder of results that appears whole or not at all."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aiida_scdm.errors import InputError

SUMMARY = 'summary.json'


def check_writable(folder: Path) -> None:
    """Refuse a place where the results could not be put, before they are paid for."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
    except OSError as error:
        raise InputError(f'{folder} cannot be used ({error.strerror}). Give another --out.') from None
    if not existing.is_dir():
        raise InputError(f'{existing} is a file. Give --out a folder.')
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f'You may not write in {existing}. Give another --out.')


@contextmanager
def result_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder whose files then move to `folder`. They replace an earlier result; other files stay."""
    check_writable(folder)
    existed = folder.exists()
    # The files are first written on the same file system, where moving them cannot fail halfway.
    staging = folder.parent / f'.partial-{secrets.token_hex(4)}'
    if existed:
        staging = folder / staging.name
    try:
        staging.mkdir(parents=True)
        yield staging
        if not existed:
            staging.rename(folder)
            return
        # The summary goes first and comes last, so that it never describes another run's files.
        for name in [SUMMARY, *_earlier_files(folder)]:
            (folder / name).unlink(missing_ok=True)
        for file in sorted(staging.iterdir(), key=lambda file: file.name == SUMMARY):
            file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f'{folder} cannot be written ({error.strerror}). Check it and the free space.') from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the summary of the result in a folder, or nothing if it holds none."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return {}
    if not isinstance(summary, dict):
        return {}
    return summary


def _earlier_files(folder: Path) -> list[str]:
    listed = read_summary(folder).get('files')
    if not isinstance(listed, list):
        return []
    return [file.name for file in folder.iterdir() if file.name in listed]
