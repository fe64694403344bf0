"""Work that the libraries repeat, and that a single command can do once. No shortcut changes what is stored.

They reach into other packages, so only the commands apply them, to their own process.
"""

import functools
from contextlib import suppress
from typing import Any

from aiida.common.hashing import make_hash
from aiida.manage import get_manager
from aiida.repository.backend import DiskObjectStoreRepositoryBackend
from disk_objectstore import Container

_KEPT_QUERIES = 200


class _OpenContainer(Container):
    """Stays connected to its index. AiiDA would connect twice for every file that it reads or hashes."""

    def __exit__(self, *_: Any) -> None:
        pass


def take_shortcuts() -> None:
    """Apply them all to the loaded profile."""
    storage: Any = get_manager().get_profile_storage()
    for shortcut in (_keep_repository_open, _keep_fields_loaded, _share_queries, _keep_schemas):
        with suppress(AttributeError, ImportError):  # with another storage or version, the run is only slower
            shortcut(storage)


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


def _keep_schemas(_: Any) -> None:
    """The parser of pw.x would check and compile its own schema again for every job."""
    from aiida_quantumespresso.parsers.parse_xml import parse
    from xmlschema import XMLSchema

    parse.XMLSchema = functools.cache(functools.partial(XMLSchema, validation='skip'))
