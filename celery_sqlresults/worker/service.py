"""What a worker's main process starts and stops."""

import atexit
import math
import threading
from typing import Any
from weakref import WeakKeyDictionary

from celery import Celery, bootsteps, signals
from celery.concurrency import prefork, solo, thread
from sqlalchemy.exc import SQLAlchemyError

from ..chords.sweeper import SWEEP_INTERVAL_SECONDS
from ..outcomes import FallbackConsumer, OutcomeWriter
from ..results import Lifetimes
from ..runtime import Deadline, Role, celery_internals, now, this_process, time_limits, worker_state
from ..runtime.roles import ROLE
from ..services import Services
from . import deliveries

_START_UP_SECONDS = 5.0  # how long a new worker waits to hear whether the database accepts it

# Celery builds a bootstep from its class, so this is how it gets its app's objects.
_attached: "WeakKeyDictionary[Celery, tuple[Services, OutcomeWriter]]" = WeakKeyDictionary()


def attach(worker: Any, services: Services, writer: OutcomeWriter) -> None:
    _attached[worker.app] = services, writer
    if services.settings.can_resume:
        deliveries.attach(worker)
    if worker.blueprint is None:
        worker.app.steps["worker"].add(BackendStep)
    else:  # it is running
        celery_internals.add_running_step(worker, step := BackendStep(worker))
        step.start(worker)


class BackendStep(bootsteps.StartStopStep):  # type: ignore[misc]
    """The bootstep that runs the backend's threads for as long as the worker does."""

    requires = ("celery.worker.components:Pool",)

    def create(self, worker: Any) -> None:
        """Before the pool starts. A wrong password stops the worker here; an outage does not."""
        services, _ = _attached[worker.app]
        _note_pool(worker)
        if not services.settings.create_tables_at_setup:
            return
        try:
            Deadline(_START_UP_SECONDS).run(services.database.ping)
            # With no deadline: a thread that was left importing Alembic would hang the children.
            services.retrier.try_once(lambda: services.store.layout)
        except (SQLAlchemyError, OSError) as error:
            if not services.database.is_transient(error):
                raise

    def start(self, worker: Any) -> None:
        services, writer = _attached[worker.app]
        self._services = services
        ROLE.set(Role.LOOP)
        _note_pool(worker)
        is_prefork = isinstance(worker.pool, prefork.TaskPool)
        # A test suite's worker runs in a thread, and the rest of its process is a client.
        if is_prefork and threading.current_thread() is threading.main_thread():
            this_process().is_pool_parent = True
            # The children run the tasks, and the parent seldom needs a connection.
            services.database.reaper.set_idle_timeout(1.5 * SWEEP_INTERVAL_SECONDS)
        signals.worker_shutting_down.connect(self.close)
        signals.worker_shutdown.connect(self._finish_writes)
        atexit.register(self._finish_writes)  # a cold shutdown sends no signal
        services.chords.start_worker()
        spawns = is_prefork and worker.app.conf.get("worker_pool_start_method") == "spawn"
        self._consumer = FallbackConsumer(
            worker.app,
            services.database,
            services.retrier,
            services.fallback_queue,
            writer,
            Lifetimes.of(services.settings),
            services.chords.member_counted,
        )
        self._consumer.start(shares_memory=not spawns)

    def close(self, worker: object = None, **_: object) -> None:
        state = worker_state.shared
        state.shutdown_began = state.shutdown_began or now()

    def stop(self, worker: object) -> None:
        self._services.chords.stop_worker()
        self._consumer.stop()

    terminate = stop

    def _finish_writes(self, **_: object) -> None:
        if self._services.process is this_process():
            self._services.main_loop_jobs.close(math.inf)  # each write has its own limits


def _note_pool(worker: Any) -> None:
    time_limits.of_worker.are_enforced = not issubclass(
        worker.pool_cls, solo.TaskPool | thread.TaskPool
    )
