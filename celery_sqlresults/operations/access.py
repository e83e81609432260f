"""An app's tables, reached without changing them."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from celery import Celery
from celery.app.backends import by_url
from celery.exceptions import ImproperlyConfigured

from ..config import urls
from ..encoding import Meta, Row
from ..errors import MIGRATE, SchemaError
from ..results.search import Search, ToMeta
from ..results.store import Store
from ..results.sums import Sums
from ..runtime.celery_internals import without_building_backend
from ..schema import Layout
from ..schema.revisions import LIGHT
from ..services import Services
from .migration import passive_backend


def services_for(app: Celery) -> Services:
    """What the operations take. It issues no DDL, and a db+ URL will do."""
    name = app.backend_cls or app.conf.result_backend
    try:
        by_url(name, app.loader)
    except (ImportError, AttributeError, ValueError, ImproperlyConfigured) as error:
        raise ImproperlyConfigured(urls.why_unknown(str(name), error)) from None
    services = passive_backend(app).services
    urls.require_database(
        services.database.engine.url, services.settings.engine_options, services.schema.names
    )
    if (file := urls.sqlite_file(services.database.engine.url)) and not file.parent.is_dir():
        raise ImproperlyConfigured(
            f"The folder {file.parent} does not exist, so SQLite cannot keep {file.name} there. "
            "In a URL, a relative path follows three slashes and an absolute one four."
        )
    return services


def fetch(services: Services, query: sa.Executable, **parameters: object) -> Sequence[Any]:
    return services.retrier.run(
        lambda: services.database.run(
            lambda connection: connection.execute(query, parameters).all()
        )
    )


def exists(services: Services) -> bool:
    """Ask before connecting: SQLite would create a missing file for anyone who does."""
    file = urls.sqlite_file(services.database.engine.url)
    return file is None or file.exists()


def require_file(services: Services) -> None:
    if not exists(services):
        file = urls.sqlite_file(services.database.engine.url)
        raise SchemaError(
            f"The SQLite file {file} does not exist. The first worker or client to start "
            f"creates it, as does {MIGRATE}."
        )


def readable(services: Services) -> Store:
    """The tables as they stand, even if only db+ has touched them."""
    require_file(services)
    schema = services.schema
    if schema.known is None or schema.known.light < LIGHT[-1] or not schema.known.usable:
        layout = services.retrier.run(schema.accept_as_found)
        if not has_celerys_tables(services, layout):
            raise _not_set_up(services, layout)
    return services.store


def writable(services: Services) -> Store:
    if not (layout := readable(services).layout).usable:
        raise _not_set_up(services, layout)
    return services.store


def has_celerys_tables(services: Services, layout: Layout) -> bool:
    return not {str(ref) for ref in services.schema.names.refs} & set(layout.missing)


def knows_settings(app: Celery) -> bool:
    """False for the app that the celery command makes up when it is given none."""
    app.conf.finalize()  # which looks for a celeryconfig module
    return bool(app.main != "default" or app.loader.configured)


def _not_set_up(services: Services, layout: Layout) -> SchemaError:
    return SchemaError(f"{services.schema.describe_missing(layout)}. Run {MIGRATE}.")


def search_of(services: Services) -> Search:
    def decode_column(row: Row, payload: bytes | None) -> object:
        with without_building_backend(services.app):
            return services.reader.decode_column(row, payload)

    store, retry = readable(services), services.retrier.run
    return Search(store, retry, decode_column, services.settings.extended)


def sums_of(services: Services) -> Sums:
    return Sums(readable(services), services.retrier.run, search_of(services))


def meta_reader(services: Services) -> ToMeta:
    """`Reader.meta`, but it never builds the app's backend, which would migrate the tables."""

    def meta(row: Row) -> Meta:
        with without_building_backend(services.app):
            return services.reader.meta(row)

    return meta
