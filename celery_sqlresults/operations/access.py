"""An app's tables, reached without changing them."""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from celery import Celery
from celery.app.backends import by_url
from celery.exceptions import ImproperlyConfigured

from ..config import urls
from ..errors import MIGRATE, SchemaError
from ..results.search import Search, ToMeta
from ..results.store import Store
from ..schema import Layout
from ..schema.revisions import LIGHT
from ..wiring import Parts
from .migration import passive_backend


def parts_for(app: Celery) -> Parts:
    """What the operations take. It issues no DDL, and a db+ URL will do."""
    name = app.backend_cls or app.conf.result_backend
    try:
        by_url(name, app.loader)
    except (ImportError, AttributeError, ValueError, ImproperlyConfigured) as error:
        raise ImproperlyConfigured(urls.why_unknown(str(name), error)) from None
    parts = passive_backend(app).parts
    urls.require_database(
        parts.database.engine.url, parts.settings.engine_options, parts.schema.names
    )
    if (file := urls.sqlite_file(parts.database.engine.url)) and not file.parent.is_dir():
        raise ImproperlyConfigured(
            f"The folder {file.parent} does not exist, so SQLite cannot keep {file.name} there. "
            "In a URL, a relative path follows three slashes and an absolute one four."
        )
    return parts


def fetch(parts: Parts, query: sa.Executable, **parameters: object) -> Sequence[Any]:
    return parts.retrier.briefly(
        lambda: parts.database.run(lambda connection: connection.execute(query, parameters).all())
    )


def exists(parts: Parts) -> bool:
    """Ask before connecting: SQLite would create a missing file for anyone who does."""
    file = urls.sqlite_file(parts.database.engine.url)
    return file is None or file.exists()


def require_file(parts: Parts) -> None:
    if not exists(parts):
        file = urls.sqlite_file(parts.database.engine.url)
        raise SchemaError(
            f"The SQLite file {file} does not exist. The first worker or client to start "
            f"creates it, as does {MIGRATE}."
        )


def readable(parts: Parts) -> Store:
    """The tables as they stand, even if only db+ has touched them."""
    require_file(parts)
    schema = parts.schema
    if schema.known is None or schema.known.light < LIGHT[-1] or not schema.known.usable:
        layout = parts.retrier.briefly(schema.accept_as_found)
        if not has_celerys_tables(parts, layout):
            raise _not_set_up(parts, layout)
    return parts.store


def writable(parts: Parts) -> Store:
    if not (layout := readable(parts).layout).usable:
        raise _not_set_up(parts, layout)
    return parts.store


def has_celerys_tables(parts: Parts, layout: Layout) -> bool:
    return not {str(place) for place in parts.schema.names.places} & set(layout.missing)


def knows_settings(app: Celery) -> bool:
    """False for the app that the celery command makes up when it is given none."""
    app.conf.finalize()  # which looks for a celeryconfig module
    return bool(app.main != "default" or app.loader.configured)


def _not_set_up(parts: Parts, layout: Layout) -> SchemaError:
    return SchemaError(f"{parts.schema.describe_missing(layout)}. Run {MIGRATE}.")


def search_of(parts: Parts) -> Search:
    return Search(
        readable(parts), parts.retrier.briefly, meta_reader(parts), parts.settings.extended
    )


class _NoBackend:
    """All that a result object asks of its backend unless it is read."""

    def add_pending_result(self, result: object, weak: bool = False) -> None: ...

    def remove_pending_result(self, result: object) -> None: ...


def meta_reader(parts: Parts) -> ToMeta:
    """A pickled result object asks for the app's backend, and to build that would migrate."""
    stand_in = _NoBackend()

    def meta(row: Any) -> Mapping[str, Any]:
        threads_own = vars(parts.app._local)
        threads_own.setdefault("backend", stand_in)
        try:
            return parts.reader.meta(row)
        finally:
            if threads_own["backend"] is stand_in:
                del threads_own["backend"]

    return meta
