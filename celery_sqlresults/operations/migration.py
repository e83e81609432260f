"""Changing the schema on purpose, and keeping an application's own Alembic away from it."""

import logging
from collections.abc import Callable
from functools import partial

from celery import Celery
from celery.app.backends import by_url
from celery.exceptions import ImproperlyConfigured
from sqlalchemy import Connection, Table

from ..backend import DatabaseBackend
from ..config.names import Names
from ..config.settings import Settings
from ..db.retry import RetryLimit, with_backoff
from ..errors import SchemaError
from ..runtime import now
from ..schema.state import ONLY_ON_COORDINATOR, forget_layouts, is_contention
from ..services import Services

logger = logging.getLogger(__name__)

# For the writers' sake each change gives up on a lock at once, so `migrate` tries again and again,
# until it has been stuck at one step for this long.
_MAX_STUCK_SECONDS = 60.0
_RETRY_SLEEP_MS = (500, 1250)


def passive_backend(app: Celery) -> DatabaseBackend:
    """The app's backend, built so that it issues no DDL. A db+ URL will do, ahead of the switch."""
    backend_cls, url = by_url(app.backend_cls or app.conf.result_backend, app.loader)
    is_ours = issubclass(backend_cls, DatabaseBackend)
    if not (is_ours or issubclass(DatabaseBackend, backend_cls)):
        raise ImproperlyConfigured(
            "The result backend is not a database. Pass -A with your app, or "
            "--result-backend sqlresults+<SQLAlchemy URL>."
        )
    backend_cls = backend_cls if is_ours else DatabaseBackend
    backend: DatabaseBackend = backend_cls(
        app=app, url=url, auto_migrate=False, create_tables_at_setup=False
    )
    return backend


def _connect_for_ddl(services: Services) -> Connection:
    database = services.database
    if services.retrier.run(lambda: database.run(database.dialect.admin.is_worker_node)):
        raise SchemaError(ONLY_ON_COORDINATOR)
    return services.retrier.run(database.engine.connect)


def migrate(
    app: Celery, announce: Callable[[str], object] = logger.info, *, distribute: bool = False
) -> None:
    """Apply every pending change, heavy ones too. `announce` is told what each will lock.

    With `distribute`, the tables are then distributed over the Citus cluster.
    """
    services = passive_backend(app).services
    announced: set[str] = set()
    stuck_since: float | None = None

    def announce_once(line: str) -> None:
        nonlocal stuck_since
        if line not in announced:  # a new line means progress
            announced.add(line)
            announce(line)
            stuck_since = None

    def should_retry(error: Exception) -> bool:
        nonlocal stuck_since
        stuck_since = stuck_since or now()
        has_time = now() - stuck_since < _MAX_STUCK_SECONDS
        return has_time and is_contention(services.database.dialect, error)

    attempt = partial(_migrate_once, services, announce_once, distribute)
    with_backoff(attempt, RetryLimit(), should_retry, _RETRY_SLEEP_MS)


def _migrate_once(services: Services, announce: Callable[[str], object], distribute: bool) -> None:
    schema, dialect = services.schema, services.database.dialect
    services.database.reaper.close_idle()  # their prepared statements may be of other tables
    with _connect_for_ddl(services) as connection:
        try:
            if not dialect.is_behind_pooler:  # a pooler would pass the setting on to other clients
                dialect.admin.lift_time_limits(connection)
            migrator = schema.migrator(connection)
            # First, so that a server which cannot distribute is refused before any change.
            distribution = migrator.distribution() if distribute else None
            migrator.migrate(announce)
            forget_layouts()
            for ref in schema.names.refs:
                schema.catch_up_ids(connection, ref)
            if distribution:
                migrator.distribute(distribution, announce)
        finally:
            forget_layouts()
            connection.invalidate()  # so that it does not return to the pool without time limits


def migration_sql(app: Celery, *, distribute: bool = False) -> str:
    """The SQL that does what `migrate` would. Nothing is changed."""
    services = passive_backend(app).services
    with _connect_for_ddl(services) as connection:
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
