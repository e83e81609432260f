"""A drop-in SQL result backend for Celery. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .backend import DatabaseBackend
    from .errors import ReportedError, SchemaError, ValueTooLargeError
    from .models import Task, TaskExtended, TaskSet
    from .operations.importing import import_results
    from .operations.migration import alembic_filter, migrate, migration_sql
    from .operations.public import check, open_chords, retry, show, stats
    from .session import SessionManager, session_cleanup
    from .waiting import wait

__all__ = [
    "DatabaseBackend",
    "ReportedError",
    "SchemaError",
    "SessionManager",
    "Task",
    "TaskExtended",
    "TaskSet",
    "ValueTooLargeError",
    "alembic_filter",
    "check",
    "import_results",
    "migrate",
    "migration_sql",
    "open_chords",
    "retry",
    "session_cleanup",
    "show",
    "stats",
    "wait",
]

_HOMES = {
    "backend": ("DatabaseBackend",),
    "errors": ("ReportedError", "SchemaError", "ValueTooLargeError"),
    "models": ("Task", "TaskExtended", "TaskSet"),
    "operations.importing": ("import_results",),
    "operations.migration": ("alembic_filter", "migrate", "migration_sql"),
    "operations.public": ("check", "open_chords", "retry", "show", "stats"),
    "session": ("SessionManager", "session_cleanup"),
    "waiting": ("wait",),
}


def __getattr__(name: str) -> object:
    # Lazy, because every `celery` command imports this package for its command-line plugin.
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
