"""Finds out, as a worker starts, whether it uses this backend. It imports little until then."""

from typing import Any

from celery import signals
from celery.app.backends import by_url

from ..runtime import shutdown, time_limits


@signals.worker_init.connect  # type: ignore[untyped-decorator]
def _on_init(sender: Any, **_: object) -> None:
    app = sender.app
    backend_cls, url = by_url(app.backend_cls or app.conf.result_backend, app.loader)
    if not hasattr(backend_cls, "parts"):
        return
    # Before the pool forks, so that no child imports SQLAlchemy under a task's time limit.
    from . import polling, service

    shutdown.prepare()
    time_limits.of_worker[:] = sender.time_limit, sender.soft_time_limit
    signals.task_prerun.connect(time_limits.note_start)
    signals.worker_shutting_down.connect(shutdown.begin)
    polling.take_over_polling_task(app)
    # Building it does not connect.
    service.attach(app, backend_cls(app=app, url=url, create_tables_at_setup=False).parts)
