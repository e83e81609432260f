"""What a worker's main process starts and stops."""

import atexit
import contextlib
import threading
from typing import Any
from weakref import WeakKeyDictionary

from celery import Celery, bootsteps, signals
from celery.concurrency.prefork import TaskPool
from celery.worker.request import Request
from sqlalchemy.exc import SQLAlchemyError

from ..chords.sweeper import BUSY_PAUSE
from ..errors import SchemaError
from ..runtime import Deadline, Role, shutdown, this_process
from ..runtime.roles import ROLE
from ..services import Services

_LEAVING = 30.0  # the outbox needs seconds, unless the broker is as silent as the database

_services: "WeakKeyDictionary[Celery, Services]" = WeakKeyDictionary()


def attach(worker: Any, services: Services) -> None:
    _services[worker.app] = services
    if worker.blueprint is None:
        worker.app.steps["worker"].add(Service)
        return
    # It is running. The list is new, or the loop that is starting the steps would come to this one.
    worker.steps = [*worker.steps, service := Service(worker)]
    worker.blueprint.started += 1
    service.start(worker)


class Service(bootsteps.StartStopStep):  # type: ignore[misc]
    requires = ("celery.worker.components:Pool",)

    def start(self, worker: Any) -> None:
        self._services = services = _services[worker.app]
        ROLE.set(Role.LOOP)
        # A test suite's worker runs in a thread, and the rest of its process is a client.
        if (
            isinstance(worker.pool, TaskPool)
            and threading.current_thread() is threading.main_thread()
        ):
            this_process().is_pool_parent = True
            # The children run the tasks, and the parent seldom needs a connection.
            services.database.reaper.set_idle_timeout(1.5 * BUSY_PAUSE)
        signals.task_received.connect(self._on_task)
        signals.worker_shutdown.connect(self._leave)
        atexit.register(self._leave)  # a cold shutdown sends no signal
        services.sweeper.start()
        services.fallback_consumer.start()

    def _on_task(self, request: Request, **_: object) -> None:
        if request.request_dict.get("group") or request.name == "celery.chord_unlock":
            self._services.sweeper.hurry()

    def close(self, worker: object) -> None:
        shutdown.begin()

    def stop(self, worker: object) -> None:
        self._services.sweeper.stop()
        self._services.fallback_consumer.stop()
        with contextlib.suppress(SQLAlchemyError, SchemaError, OSError):  # it also lapses
            Deadline(1).run(self._services.presence.withdraw)

    terminate = stop

    def _leave(self, **_: object) -> None:
        if self._services.process is this_process():
            self._services.outbox.close(_LEAVING)
