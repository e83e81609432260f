"""Wires a backend to its parts, most of which the whole process shares."""

from functools import cached_property, partial
from typing import Any

import sqlalchemy as sa
from celery import states

from ..chords.counting import Chords
from ..chords.sweeper import Sweeper
from ..config.settings import Settings
from ..db.database import Database
from ..db.retry import Retrier
from ..models import Task, TaskSet
from ..results.reading import Reader
from ..results.recording import Recorder
from ..results.store import Store
from ..runtime.forks import this_process
from ..schema.state import Schema
from ..waiting.waits import Waits
from ..waiting.watcher import Watcher


class Parts:
    """Valid in the process that built it. Building it does not connect."""

    def __init__(
        self,
        backend: Any,
        url: sa.URL,
        settings: Settings,
        models: tuple[type[Task], type[TaskSet]],
    ) -> None:
        self.process = this_process()
        self._backend = backend
        self.app, self.settings = backend.app, settings
        self.database = database = Database.shared(url, settings)
        self.schema = schema = Schema.shared(database, settings.names, models[0])
        self.store = self.process.shared(
            (Store, schema, models, settings.auto_migrate),
            lambda: Store(database, schema, models, settings.auto_migrate),
        )
        self.retrier = Retrier(backend, settings)
        self.reader = Reader(backend, self.store, self.retrier)
        encode_exception = partial(backend.encode_result, state=states.FAILURE)
        self.recorder = Recorder(self.store, self.retrier, backend._row, encode_exception)

    @cached_property
    def watcher(self) -> Watcher:
        return self.process.shared((Watcher, self.store), lambda: Watcher(self.store))

    @cached_property
    def waits(self) -> Waits:
        return Waits(self.watcher, self.reader, self.retrier)

    @cached_property
    def chords(self) -> Chords:
        backend = self._backend
        return self.process.shared(
            (Chords, self.store, backend.app, type(backend), backend.serializer),
            lambda: Chords(backend, self.store, self.retrier.patiently),
        )

    @cached_property
    def sweeper(self) -> Sweeper:
        return self.process.shared(
            (Sweeper, self.chords), lambda: Sweeper(self._backend.app, self.database, self.chords)
        )
