"""Changing the schema on purpose, and keeping an application's own Alembic away from it."""

import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from celery import Celery
from celery.app.backends import by_url
from celery.exceptions import ImproperlyConfigured

from ..backend import DatabaseBackend
from ..config.names import Names
from ..config.settings import Settings
from ..db import retry
from ..schema.state import forget_layouts, is_contention

if TYPE_CHECKING:
    from ..schema.migrator import Migrator

logger = logging.getLogger(__name__)

_LOCK_PATIENCE = 60.0


def passive_backend(app: Any, **overrides: Any) -> DatabaseBackend:
    """The app's backend, built so that it issues no DDL. A db+ URL will do, ahead of the switch."""
    backend_cls, url = by_url(app.backend_cls or app.conf.result_backend, app.loader)
    if not issubclass(DatabaseBackend, backend_cls) and not issubclass(
        backend_cls, DatabaseBackend
    ):
        raise ImproperlyConfigured(
            "The result backend is not a database. Pass -A with your app, or "
            "--result-backend sqlresults+<SQLAlchemy URL>."
        )
    backend_cls = backend_cls if issubclass(backend_cls, DatabaseBackend) else DatabaseBackend
    backend: DatabaseBackend = backend_cls(
        app=app, url=url, auto_migrate=False, create_tables_at_setup=False, **overrides
    )
    return backend


def with_migrator(backend: DatabaseBackend, work: Callable[["Migrator"], Any]) -> Any:
    schema = backend.parts.schema
    with backend.parts.retrier.briefly(backend.parts.database.engine.connect) as connection:
        return work(schema.migrator(connection))


def migrate(app: Any, announce: Callable[[str], object] = logger.info) -> None:
    """Apply every pending change, heavy ones too. `announce` is told what each will lock."""
    backend = passive_backend(app)
    announced = set()

    def announce_once(step: str) -> None:
        if step not in announced:
            announced.add(step)
            announce(step)

    try:
        # Each change gives up on a lock quickly, for the writers' sake, so it is tried often.
        retry.persist(
            lambda: with_migrator(backend, lambda migrator: migrator.migrate(announce_once)),
            retry.Patience(seconds=_LOCK_PATIENCE),
            partial(is_contention, backend.parts.database.dialect),
            sleep_ms=(250, 2000),
        )
    finally:
        forget_layouts()
    schema = backend.parts.schema
    for place in schema.names.places:
        backend.parts.database.run(partial(schema.catch_up_ids, place=place))


def migration_sql(app: Any) -> str:
    """The SQL that `migrate` would run. Nothing is changed."""
    return str(with_migrator(passive_backend(app), lambda migrator: migrator.sql()))


def alembic_filter(app: Any = None) -> Callable[..., bool]:
    """An `include_object` for your own env.py that hides this backend's tables."""
    if app is not None and not isinstance(app, Celery):
        raise TypeError(f"alembic_filter takes the Celery app, not a {type(app).__name__}.")
    tables = (Settings.read(app.conf).names if app else Names()).tables()

    def include_object(item: Any, _name: Any, kind: str, reflected: bool, model: Any) -> bool:
        table = item if kind == "table" else getattr(item, "table", None)
        if table is None:
            return True
        # Alembic reports the default schema as None, even where our settings spell it out.
        if kind == "table" and reflected and model is None and table.schema is None:
            return all(name != table.name for _, name in tables)
        return (table.schema, table.name) not in tables

    return include_object
