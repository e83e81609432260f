"""Builds the objects behind a backend, and hands each what it needs."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TypeVar

import sqlalchemy as sa
from celery import Celery

from .chords import Chords
from .config import Settings
from .db import Database, Retrier
from .db.retry import RetryHooks
from .models import Task, TaskSet
from .outcomes import FallbackQueue
from .results import Expiry, Hooks, Lifetimes, Reader, Recorder, Store, sending
from .results.sending import SentTasks
from .runtime import JobQueue, this_process
from .schema import Schema
from .waiting import Waits, Watcher

T = TypeVar("T")

_MAIN_LOOP_WAIT_SECONDS = 0.25  # how long a worker's main loop waits for a state to be stored


class Services:
    """One backend's objects in one process. Most are shared, and building them does not connect."""

    def __init__(
        self,
        app: Celery,
        url: sa.URL,
        settings: Settings,
        models: tuple[type[Task], type[TaskSet]],
        hooks: Hooks,
        retry_hooks: RetryHooks,
    ) -> None:
        self.process = this_process()
        self.app = app
        self.settings = settings
        self.hooks = hooks
        self.database = database = Database.shared(url, settings, app)
        self.schema = schema = Schema.shared(database, settings.names, models[0])
        self.store = self.process.shared(
            (Store, schema, models, settings.auto_migrate),
            lambda: Store(database, schema, models, settings.auto_migrate),
        )
        self.retrier = Retrier(database, settings, retry_hooks, self.store.repair)
        self.reader = Reader(self.store, self.retrier, hooks)
        self.recorder = Recorder(self.store, hooks)

    def _shared(self, key: Hashable, build: Callable[[], T]) -> T:
        return self.process.shared((key, self.store), build)

    @cached_property
    def watcher(self) -> Watcher:
        return self._shared(Watcher, lambda: Watcher(self.store))

    @cached_property
    def waits(self) -> Waits:
        return Waits(self.store, self.retrier, self.watcher, self.reader)

    @cached_property
    def chords(self) -> Chords:
        return Chords(
            self.app,
            self.store,
            self.retrier,
            self.reader,
            self.recorder,
            self.hooks,
            keeps_failed=self.settings.can_resume,
        )

    @cached_property
    def fallback_queue(self) -> FallbackQueue:
        return self._shared((FallbackQueue, self.app), lambda: FallbackQueue(self.app, self.store))

    @cached_property
    def main_loop_jobs(self) -> JobQueue:
        return self.process.shared(JobQueue, lambda: JobQueue("main-loop", _MAIN_LOOP_WAIT_SECONDS))

    @cached_property
    def _sent_jobs(self) -> JobQueue:
        return self._shared(SentTasks, lambda: JobQueue("sent", sending.WAIT_SECONDS))

    @cached_property
    def sent_tasks(self) -> SentTasks:
        return SentTasks(self.database, self.retrier, self.recorder, self._sent_jobs)

    def expiry(self, lifetimes: Lifetimes | None = None) -> Expiry:
        settings = self.settings
        lifetimes = lifetimes or Lifetimes.of(settings)
        return Expiry(self.store, lifetimes, settings.cleanup_batch_size, self.retrier.run)

    def close(self) -> None:
        self._sent_jobs.close(sending.WAIT_SECONDS)
        self.watcher.close()
        self.database.close()
