"""What the backend does in a worker's main process."""

import os
import threading
from typing import Any

from celery import signals

from ..runtime import outbox


def _our_backend(app: Any) -> Any:
    """A backend for the app, if it uses this package's. Building it does not connect."""
    from celery.app.backends import by_url

    backend_cls, url = by_url(app.backend_cls or app.conf.result_backend, app.loader)
    if not hasattr(backend_cls, "_serve_worker"):
        return None
    return backend_cls(app=app, url=url, create_tables_at_setup=False)


@signals.worker_init.connect  # type: ignore[untyped-decorator]
def _on_init(sender: Any, **_: Any) -> None:
    # Before the pool forks, so that no child imports SQLAlchemy under a task's time limit.
    _our_backend(sender.app)


@signals.worker_ready.connect  # type: ignore[untyped-decorator]
def _on_ready(sender: Any, **_: Any) -> None:
    from celery.concurrency.prefork import TaskPool

    if backend := _our_backend(sender.app):
        prefork = isinstance(sender.pool, TaskPool)
        outbox._worker_pid, outbox._loop_thread = (
            os.getpid(),
            None if prefork else threading.get_ident(),
        )
        backend._serve_worker(prefork)


@signals.worker_shutdown.connect  # type: ignore[untyped-decorator]
def _on_shutdown(sender: Any, **_: Any) -> None:
    if backend := _our_backend(sender.app):
        backend._leave_worker()


@signals.worker_process_init.connect  # type: ignore[untyped-decorator]
def _on_child_start(**_: Any) -> None:
    outbox._is_pool_child = True
