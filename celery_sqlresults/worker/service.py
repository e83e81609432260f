"""What a worker's main process starts and stops."""

import atexit
import threading
from typing import Any
from weakref import WeakKeyDictionary

from celery import Celery, bootsteps, signals
from celery.concurrency.prefork import TaskPool

from ..chords.sweeper import SWEEP_INTERVAL_SECONDS
from ..runtime import Role, shutdown, this_process
from ..runtime.roles import ROLE
from ..services import Services
from . import deliveries

_LEAVING = 30.0  # the outbox needs seconds, unless the broker is as silent as the database

_services: "WeakKeyDictionary[Celery, Services]" = WeakKeyDictionary()


def attach(worker: Any, services: Services) -> None:
    _services[worker.app] = services
    if services.settings.can_resume:
        deliveries.attach(worker)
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
            services.database.reaper.set_idle_timeout(1.5 * SWEEP_INTERVAL_SECONDS)
        signals.worker_shutdown.connect(self._leave)
        atexit.register(self._leave)  # a cold shutdown sends no signal
        services.chords.start_worker()
        services.fallback_consumer.start()

    def close(self, worker: object) -> None:
        shutdown.begin()

    def stop(self, worker: object) -> None:
        self._services.chords.stop_worker()
        self._services.fallback_consumer.stop()

    terminate = stop

    def _leave(self, **_: object) -> None:
        if self._services.process is this_process():
            self._services.outbox.close(_LEAVING)
