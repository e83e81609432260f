"""A drop-in SQL result backend for Celery.

The public names are those in ``__all__``, and ``celery_sqlresults.web.wsgi_app``. That one is not
listed here because it needs the ``web`` extra, without which ``import *`` would fail.
"""

from importlib import import_module
from typing import TYPE_CHECKING

# They connect to Celery's signals, so that a worker started from Python is served from its start.
from .worker import beat, signals  # noqa: F401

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

_NAMES_BY_MODULE = {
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
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
