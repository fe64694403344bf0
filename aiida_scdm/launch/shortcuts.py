"""Work that the libraries repeat, and that a single command can do once. No shortcut changes what is stored.

They reach into private parts of other packages. So only the commands apply them, to their own process, and only with
the minor versions that they were tested with. With any other, a run is a few seconds slower.
"""

import functools
from importlib.metadata import version
from typing import Any

from aiida.common.hashing import make_hash
from aiida.manage import get_manager
from aiida.repository.backend import DiskObjectStoreRepositoryBackend
from disk_objectstore import Container

from aiida_scdm.launch.profile import load_profile

_TESTED_VERSIONS = {'aiida-core': '2.9', 'aiida-quantumespresso': '5.1'}
_STORAGES = ('core.sqlite_dos', 'core.psql_dos')
_KEPT_QUERIES = 200


class _OpenContainer(Container):
    """Stays connected to its index. AiiDA would connect twice for every file that it reads or hashes."""

    def __exit__(self, *_: Any) -> None:
        pass


def take_shortcuts() -> None:
    """Apply those that fit the loaded profile and the installed versions."""
    if _is_tested('aiida-core') and load_profile().storage_backend in _STORAGES:
        storage = get_manager().get_profile_storage()
        _keep_repository_open(storage)
        _keep_fields_loaded(storage)
        _share_queries(storage)
    if _is_tested('aiida-quantumespresso'):
        _keep_schemas()


def _is_tested(package: str) -> bool:
    return version(package).startswith(f'{_TESTED_VERSIONS[package]}.')


def _keep_fields_loaded(storage: Any) -> None:
    """AiiDA reloads a node's changeable fields whenever it reads them, so reloading all after a commit adds nothing."""
    storage.get_session().expire_on_commit = False


def _keep_repository_open(storage: Any) -> None:
    repository = DiskObjectStoreRepositoryBackend(_OpenContainer(storage.get_repository()._container.get_folder()))
    storage.get_repository = lambda: repository


def _share_queries(storage: Any) -> None:
    """The engine asks for the same links again and again, and building a query costs more than running it."""
    builder_class = type(storage.query())
    build = builder_class.get_query
    built: dict[str, Any] = {}

    def get_query(self: Any, data: Any) -> Any:
        if (key := make_hash(data)) not in built:
            if len(built) > _KEPT_QUERIES:
                built.clear()
            built[key] = build(self, data)
        return built[key]

    builder_class.get_query = get_query


def _keep_schemas() -> None:
    """The parser of pw.x would check and compile its own schema again for every job."""
    from aiida_quantumespresso.parsers.parse_xml import parse
    from xmlschema import XMLSchema

    parse.XMLSchema = functools.cache(functools.partial(XMLSchema, validation='skip'))
