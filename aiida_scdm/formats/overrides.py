"""A YAML file of `overrides` for the workchain's builder."""

import re
from pathlib import Path
from typing import Any

import yaml

from aiida_scdm.errors import InputError
from aiida_scdm.formats.text import fortran_number, read_text

_KEYS = {'parameters': dict, 'scf': dict, 'nscf': dict, 'cutoffs': dict, 'pseudo_family': str, 'clean_workdir': bool}
_NUMBER = re.compile(r'[-+]?(\d+\.?\d*|\.\d+)[eEdD][-+]?\d+$')


class _Loader(yaml.SafeLoader):
    """Reads `1e-8` and `1.0d-8` as numbers. YAML 1.1 takes them for text."""


_Loader.add_implicit_resolver('!number', _NUMBER, list('-+.0123456789'))
_Loader.add_constructor('!number', lambda _, node: fortran_number(node.value))


def read_overrides(path: Path | str) -> dict[str, Any]:
    try:
        overrides = yaml.load(read_text(path, 100_000), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f'{path} is not valid YAML. Correct it: {" ".join(str(error).split())}') from None
    if not isinstance(overrides, dict):
        raise InputError(f'{path} holds no mapping. Give it keys among {", ".join(_KEYS)}.')
    for key, value in overrides.items():
        if key not in _KEYS:
            raise InputError(f'{path} has the unknown key {key!r}. Use {", ".join(_KEYS)}.')
        if not isinstance(value, _KEYS[key]):
            raise InputError(f'In {path}, `{key}` cannot be {value!r}. Give a {_KEYS[key].__name__}.')
    return overrides
