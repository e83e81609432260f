"""Finds out whether a worker uses this backend. It imports little until then."""

from typing import Any
from weakref import WeakSet

from celery import Celery, signals
from celery.app.backends import by_url

from ..runtime import time_limits, worker_state

_seen_workers: "WeakSet[object]" = WeakSet()
_served_apps: "WeakSet[Celery]" = WeakSet()


def has_worker(app: Celery) -> bool:
    """Whether this process is, or was forked from, a worker of this app."""
    return app in _served_apps


@signals.worker_init.connect  # type: ignore[untyped-decorator]
def _on_init(sender: Any, **_: object) -> None:
    _serve(sender)


@signals.worker_ready.connect  # type: ignore[untyped-decorator]
@signals.task_received.connect  # type: ignore[untyped-decorator]
def _on_running(sender: Any, **_: object) -> None:
    """A worker that is started from Python, as in a test, may be built before this is imported."""
    if (worker := getattr(sender, "controller", None)) and worker not in _seen_workers:
        _serve(worker)


def _serve(worker: Any) -> None:
    _seen_workers.add(worker)
    app = worker.app
    backend_cls, url = by_url(app.backend_cls or app.conf.result_backend, app.loader)
    if not hasattr(backend_cls, "services"):
        return
    # Before the pool forks, so that no child imports SQLAlchemy under a task's time limit.
    from . import polling, service

    _served_apps.add(app)
    if worker.blueprint is None:  # its pool has not forked yet
        worker_state.renew()
    worker_state.shared.shutdown_began = 0
    time_limits.of_worker = time_limits.WorkerLimits(worker.time_limit, worker.soft_time_limit)
    polling.take_over_polling_task(app)
    backend = backend_cls(app=app, url=url)
    service.attach(worker, backend.services, backend.outcome_writer)
