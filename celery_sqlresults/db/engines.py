"""Building an engine from the user's options and ours."""

from collections.abc import Callable
from functools import partial

import sqlalchemy as sa
from celery.exceptions import ImproperlyConfigured
from sqlalchemy import event, exc
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import QueuePool

from ..config.settings import Settings
from . import sqlalchemy_internals
from .dialects import Dialect, ErrorKind
from .dialects.generic import Options
from .pool import LeasePool

POOL_DEFAULTS: Options = {
    "pool_size": 2,
    "max_overflow": 3,
    "pool_timeout": 10,
    "pool_use_lifo": True,
}


def build(url: sa.URL, settings: Settings, dialect: Dialect) -> tuple[sa.Engine, sa.Engine]:
    """An engine that autocommits, and a view of it, on the same pool, that has transactions."""
    options = {"hide_parameters": True, **dialect.engine_defaults(), **settings.engine_options}
    options["execution_options"] = execution = dict(options.get("execution_options", {}))
    isolation = execution.pop("isolation_level", options.pop("isolation_level", None))
    # Our own statements ping only after idleness, and sessions are pinged below.
    options.pop("pool_pre_ping", None)
    if "pool" not in options:
        options.setdefault("pool_recycle", 3600)
        if issubclass(options.setdefault("poolclass", LeasePool), QueuePool):
            options = POOL_DEFAULTS | options
        else:
            options = {name: value for name, value in options.items() if name not in POOL_DEFAULTS}
    try:
        engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", **options)
    except (TypeError, ValueError, exc.ArgumentError) as error:
        raise ImproperlyConfigured(
            f"SQLAlchemy refuses the result backend's URL or database_engine_options: {error}"
        ) from None
    except ImportError as error:
        raise ImproperlyConfigured(f"The database driver cannot be imported: {error}") from None
    dialect.instrument(engine)
    sqlalchemy_internals.wrap_connect(engine, partial(_connect, engine.dialect, dialect))

    @event.listens_for(engine, "handle_error")
    def discard_if_spoiled(context: ExceptionContext) -> exc.DBAPIError | None:
        cause, error = context.original_exception, context.sqlalchemy_exception
        if isinstance(cause, OSError) and cause.errno:  # a driver let it out of its socket
            context.is_disconnect = True
            return exc.OperationalError(context.statement, None, cause, connection_invalidated=True)
        if not isinstance(error, exc.DBAPIError):
            # A signal or a timeout broke in, and a reply may be left unread on the socket.
            context.is_disconnect, context.invalidate_pool_on_disconnect = True, False
        elif context.connection is not None and not context.is_disconnect:
            kind = dialect.recognise(error)
            if kind is ErrorKind.UNAVAILABLE:
                context.is_disconnect = True
            elif kind in (None, ErrorKind.REFUSED) and context.engine is not transactional:
                # A new connection may fare better. A caller's session keeps its transaction.
                context.is_disconnect, context.invalidate_pool_on_disconnect = True, False
        return None

    transactional = engine.execution_options()

    @event.listens_for(transactional, "engine_connect")
    def leave_autocommit(connection: sa.Connection) -> None:
        try:
            if settings.engine_options.get("pool_pre_ping", True):
                _replace_if_dead(connection)
            level = isolation or connection.default_isolation_level
            connection.execution_options(isolation_level=level)
        except BaseException as error:
            connection.invalidate()  # it may be half way out of autocommit
            connection.close()
            reraise_wrapped(error, engine)
            raise

    return engine, transactional


def _connect(
    driver: sa.Dialect,
    dialect: Dialect,
    connect: Callable[..., DBAPIConnection],
    args: tuple[object, ...],
    options: Options,
) -> DBAPIConnection:
    try:
        connection: DBAPIConnection = dialect.connect(partial(connect, *args), options)
    except (OSError, AssertionError) as error:  # drivers let these out of a handshake
        unreadable = isinstance(error, FileNotFoundError | PermissionError)
        what = "Cannot read a certificate" if unreadable else "Cannot connect"
        raise driver.loaded_dbapi.OperationalError(f"{what}: {error!r}") from error
    return connection


def reraise_wrapped(error: BaseException, engine: sa.Engine) -> None:
    """SQLAlchemy lets a driver's error through as it is while it sets an isolation level."""
    base = engine.dialect.loaded_dbapi.Error
    if isinstance(error, base):
        step = "SET ISOLATION LEVEL"
        raise exc.DBAPIError.instance(
            step, None, error, base, connection_invalidated=True
        ) from error


def _replace_if_dead(connection: sa.Connection) -> None:
    try:
        connection.scalar(sa.select(1))
    except exc.DBAPIError as error:
        if not error.connection_invalidated:
            raise
    connection.rollback()  # after which an invalidated connection reconnects when next used
