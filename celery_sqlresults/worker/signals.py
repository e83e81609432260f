"""Finds out whether a worker uses this backend. It imports little until then."""

from typing import Any
from weakref import WeakSet

from celery import signals
from celery.app.backends import by_url

from ..runtime import shutdown, time_limits

_seen: "WeakSet[object]" = WeakSet()


@signals.worker_init.connect  # type: ignore[untyped-decorator]
def _on_init(sender: Any, **_: object) -> None:
    _serve(sender)


@signals.worker_ready.connect  # type: ignore[untyped-decorator]
@signals.task_received.connect  # type: ignore[untyped-decorator]
def _on_running(sender: Any, **_: object) -> None:
    """A worker that is started from Python, as in a test, may be built before this is imported."""
    if (worker := getattr(sender, "controller", None)) and worker not in _seen:
        _serve(worker)


def _serve(worker: Any) -> None:
    _seen.add(worker)
    app = worker.app
    backend_cls, url = by_url(app.backend_cls or app.conf.result_backend, app.loader)
    if not hasattr(backend_cls, "services"):
        return
    # Before the pool forks, so that no child imports SQLAlchemy under a task's time limit.
    from . import polling, service

    shutdown.prepare()
    time_limits.of_worker[:] = worker.time_limit, worker.soft_time_limit
    signals.task_prerun.connect(time_limits.note_start)
    signals.worker_shutting_down.connect(shutdown.begin)
    polling.take_over_polling_task(app)
    # Building it does not connect.
    service.attach(worker, backend_cls(app=app, url=url, create_tables_at_setup=False).services)
