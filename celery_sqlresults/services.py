"""Wires a backend to its parts, most of which the whole process shares."""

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
from .outcomes import FallbackConsumer, FallbackQueue, OutcomeWriter
from .results import Expiry, Hooks, Lifetimes, Reader, Recorder, Store
from .results.recording import Lanes
from .runtime import Outbox, this_process
from .schema import Schema
from .waiting import Waits, Watcher

T = TypeVar("T")

_MAIN_LOOP_PATIENCE = 0.25


class Services:
    """Valid in the process that built it. Building it does not connect."""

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
        self._hooks = hooks
        self.database = database = Database.shared(url, settings, app)
        self.schema = schema = Schema.shared(database, settings.names, models[0])
        self.store = self.process.shared(
            (Store, schema, models, settings.auto_migrate),
            lambda: Store(database, schema, models, settings.auto_migrate),
        )
        self.retrier = Retrier(database, settings, retry_hooks, self.store.repair)
        self.reader = Reader(self.store, self.retrier, hooks)
        self._lanes = self._shared(Lanes, Lanes)
        self.recorder = Recorder(self.store, self.retrier, hooks, self._lanes)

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
            self._hooks,
            keeps_failed=self.settings.can_resume,
        )

    @cached_property
    def fallback_queue(self) -> FallbackQueue:
        name, table = self.database.engine.url.database, self.schema.names.task
        return self._shared((FallbackQueue, self.app), lambda: FallbackQueue(self.app, name, table))

    @cached_property
    def outcome_writer(self) -> OutcomeWriter:
        return OutcomeWriter(
            self.database, self.retrier, self.recorder, self.chords, self.fallback_queue
        )

    @cached_property
    def outbox(self) -> Outbox:
        """For the outcomes that a worker's main loop records, which an outage must not stall."""
        return self.process.shared(Outbox, lambda: Outbox("outbox", _MAIN_LOOP_PATIENCE))

    @cached_property
    def fallback_consumer(self) -> FallbackConsumer:
        outcomes = self.fallback_queue, self.outcome_writer, self.recorder, self.chords
        return FallbackConsumer(self.app, self.settings, self.database, self.retrier, *outcomes)

    def expiry(self, lifetimes: Lifetimes | None = None) -> Expiry:
        settings = self.settings
        lifetimes = lifetimes or Lifetimes(
            settings.expires, settings.failure_expires, settings.chord_expires
        )
        return Expiry(self.store, lifetimes, settings.cleanup_batch_size, self.retrier.run)

    def close(self) -> None:
        self._lanes.close()
        self.watcher.close()
        self.database.close()
