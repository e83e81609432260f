"""Changing the schema on purpose, and keeping an application's own Alembic away from it."""

import logging
import random
import time
from collections.abc import Callable

from celery import Celery
from celery.app.backends import by_url
from celery.exceptions import ImproperlyConfigured
from sqlalchemy import Connection, Table, exc, select

from ..backend import DatabaseBackend
from ..config.names import Names
from ..config.settings import Settings
from ..schema.state import forget_layouts, is_contention
from ..services import Services

logger = logging.getLogger(__name__)

_LOCK_PATIENCE = 60.0


def passive_backend(app: Celery) -> DatabaseBackend:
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
        app=app, url=url, auto_migrate=False, create_tables_at_setup=False
    )
    return backend


def _connect(services: Services) -> Connection:
    # A pooled connection may have died while idle, which only a statement finds out.
    services.retrier.run(lambda: services.database.run(lambda c: c.scalar(select(1))))
    return services.retrier.run(services.database.engine.connect)


def migrate(
    app: Celery, announce: Callable[[str], object] = logger.info, *, distribute: bool = False
) -> None:
    """Apply every pending change, heavy ones too. `announce` is told what each will lock.

    With `distribute`, the tables are then spread over the Citus cluster.
    """
    services = passive_backend(app).services
    schema, dialect = services.schema, services.database.dialect
    announced: set[str] = set()
    last_progress = time.monotonic()

    def announce_once(line: str) -> None:
        nonlocal last_progress
        if line not in announced:
            announced.add(line)
            announce(line)
            last_progress = time.monotonic()

    def attempt() -> None:
        with _connect(services) as connection:
            try:
                if not dialect.is_pooled:  # where the setting would reach other clients
                    dialect.admin.lift_time_limits(connection)
                schema.migrator(connection).migrate(announce_once, distribute)
                forget_layouts()
                for ref in schema.names.refs:
                    schema.catch_up_ids(connection, ref)
            finally:
                forget_layouts()
                connection.invalidate()

    # Each change gives up on a lock quickly, for the writers' sake, so it is tried often.
    stuck_since = None
    while True:
        try:
            return attempt()
        except exc.SQLAlchemyError as error:
            if stuck_since is None or stuck_since < last_progress:
                stuck_since = time.monotonic()
            is_patient = time.monotonic() - stuck_since < _LOCK_PATIENCE
            if not (is_patient and is_contention(dialect, error)):
                raise
        time.sleep(random.uniform(0.25, 1))


def migration_sql(app: Celery, *, distribute: bool = False) -> str:
    """The SQL that does what `migrate` would. Nothing is changed."""
    services = passive_backend(app).services
    with _connect(services) as connection:
        return services.schema.migrator(connection).sql(distribute)


def alembic_filter(app: Celery | None = None) -> Callable[..., bool]:
    """An `include_object` for your own env.py that hides this backend's tables."""
    if app is not None and not isinstance(app, Celery):
        raise TypeError(f"alembic_filter takes the Celery app, not a {type(app).__name__}.")
    tables = (Settings.read(app.conf).names if app else Names()).tables()

    def include_object(
        item: object, _name: object, kind: str, reflected: bool, model: object
    ) -> bool:
        table = item if kind == "table" else getattr(item, "table", None)
        if not isinstance(table, Table):
            return True
        # Alembic reports the default schema as None, even where our settings spell it out.
        if kind == "table" and reflected and model is None and table.schema is None:
            return all(name != table.name for _, name in tables)
        return (table.schema, table.name) not in tables

    return include_object
