"""Every private name of SQLAlchemy that this package uses, apart from the pool's own base class.

Checked on SQLAlchemy 2.0.43 and 2.1. None is read with a default, so one that has gone raises.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection
from sqlalchemy.sql.compiler import SQLCompiler

# SQLAlchemy 2.0 does not cache an upsert, and would compile it for every write.
CACHES_UPSERTS = not sa.__version__.startswith("2.0.")

_execution_listeners = attrgetter(
    "begin", "before_execute", "after_execute", "before_cursor_execute", "after_cursor_execute"
)


def copy_column(column: sa.Column[Any]) -> sa.Column[Any]:
    return column._copy()


def column_values(instance: object) -> dict[str, Any]:
    """The attributes that have been set on a model's instance, which is of no use afterwards."""
    values = vars(instance)
    values.pop("_sa_instance_state", None)
    return values


def is_observed(engine: sa.Engine) -> bool:
    """Whether anyone logs or listens to the engine's statements. One checkout listener is ours."""
    has_listeners = any(_execution_listeners(engine.dispatch))
    return bool(has_listeners or engine.echo or len(engine.pool.dispatch.checkout) > 1)


def bound_constants(compiled: SQLCompiler) -> dict[str, object]:
    return {name: bind.value for bind, name in compiled.bind_names.items() if not bind.required}


def opened_at(record: ConnectionPoolEntry) -> float:
    """By `time.time`."""
    started: float = record.starttime  # type: ignore[attr-defined]
    return started


def holders_proxy(record: ConnectionPoolEntry) -> PoolProxiedConnection | None:
    reference = record.fairy_ref  # type: ignore[attr-defined]
    return reference() if reference else None


def wrap_connect(engine: sa.Engine, wrapper: Callable[..., DBAPIConnection]) -> None:
    """Open connections by `wrapper(connect, args, kwargs)`.

    A `do_connect` listener that returned the connection would keep the user's own from running.
    """
    connect = engine.dialect.connect
    engine.dialect.connect = (  # type: ignore[method-assign]
        lambda *args, **kwargs: wrapper(connect, args, kwargs)
    )
