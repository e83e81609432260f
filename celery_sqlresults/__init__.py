"""A drop-in SQL result backend for Celery. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .backend import DatabaseBackend
    from .errors import SchemaError, ValueTooLargeError
    from .models import Task, TaskExtended, TaskSet
    from .operations.migration import alembic_filter, migrate, migration_sql
    from .session import SessionManager, session_cleanup
    from .waiting.waits import wait

__all__ = [
    "DatabaseBackend",
    "SchemaError",
    "SessionManager",
    "Task",
    "TaskExtended",
    "TaskSet",
    "ValueTooLargeError",
    "alembic_filter",
    "migrate",
    "migration_sql",
    "session_cleanup",
    "wait",
]


def __getattr__(name: str) -> Any:
    # Lazy, because every `celery` command imports this package for its command-line plugin.
    if name in __all__:
        for home in ("errors", "models", "session", "waiting", "backend", "operations"):
            if found := getattr(import_module(f"{__name__}.{home}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
