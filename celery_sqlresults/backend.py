"""Celery's backend interface, translated into calls on the parts."""

import dataclasses
import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from datetime import timedelta
from functools import cached_property, partial
from typing import Any

from celery import states
from celery._state import get_current_worker_task
from celery.backends import database as celery_database
from celery.backends.base import BaseBackend
from celery.exceptions import ImproperlyConfigured
from celery.utils.functional import _regen
from kombu.exceptions import EncodeError
from kombu.utils.encoding import ensure_bytes
from sqlalchemy.orm import Session

from .chords import unrolling
from .config import urls
from .config.settings import Settings
from .db import retry
from .encoding.codec import Codec, checked_key, storable_text
from .models import Task, TaskSet, chosen_models
from .results import requests, sending
from .results.expiry import Expiry, Lifetimes
from .results.reading import Meta
from .results.search import find
from .results.store import Row
from .runtime import outbox as worker
from .runtime.forks import this_process
from .session import SessionManager
from .waiting.deadlines import on_event_loop
from .waiting.joining import leaves
from .wiring.parts import Parts
from .worker import signals  # noqa: F401 - it connects them

logger = logging.getLogger(__name__)

# From 5.7, db+ turns an exhausted retry into one of Celery's errors, and so must we.
_CELERY_WRAPS_ERRORS = hasattr(BaseBackend, "_ensure_retryable")


class DatabaseBackend(celery_database.DatabaseBackend):  # type: ignore[misc]
    """The backend behind `sqlresults+<SQLAlchemy URL>`."""

    supports_native_join = True
    supports_result_compression = True
    supports_failure_expires = True

    task_cls: type[Task] = Task
    taskset_cls: type[TaskSet] = TaskSet

    def __init__(
        self,
        dburi: str | None = None,
        engine_options: Mapping[str, Any] | None = None,
        url: str | None = None,
        *,
        app: Any,
        **kwargs: Any,
    ) -> None:
        settings = Settings.read(app.conf, **kwargs)
        options = {**settings.engine_options, **(engine_options or {})}
        self._settings = settings = dataclasses.replace(settings, engine_options=options)
        url = urls.tidy(url) or urls.tidy(dburi) or urls.tidy(settings.url)
        if not url:
            raise ImproperlyConfigured(
                "No database is named: set result_backend to sqlresults+<SQLAlchemy URL>, "
                "or set database_url."
            )
        self._url = urls.resolve(url)
        # Not Celery's DatabaseBackend.__init__, which alters global models and issues DDL.
        kwargs.update(serializer=settings.serializer, accept=settings.accept, url=url)
        BaseBackend.__init__(self, app=app, **kwargs)
        self.expires = None if settings.expires is None else timedelta(seconds=settings.expires)
        self.always_retry = (
            _CELERY_WRAPS_ERRORS if settings.always_retry is None else settings.always_retry
        )
        self.max_retries = 3 if settings.max_retries is None else settings.max_retries
        self.engine_options = options
        self.short_lived_sessions = settings.short_lived_sessions
        self._codec = Codec(app, settings.serializer, settings.accept, settings.compression)
        self._models = chosen_models(type(self).task_cls, type(self).taskset_cls, settings.extended)
        self.session_manager = SessionManager(
            settings.engine_callback, settings=settings, task_cls=self._models[0]
        )
        self._process_parts: Parts | None = None
        self._bound_for: object = None
        if settings.extended:
            requests.note_start_times()
        # Left to first use in a task, whose writes have more patience, and on an event loop.
        if settings.create_tables_at_setup and not (get_current_worker_task() or on_event_loop()):
            self._create_tables()
        self._bind_models()

    @property
    def extended_result(self) -> bool:
        return self._settings.extended

    @property
    def parts(self) -> Parts:
        parts = self._process_parts
        if parts is None or parts.process is not this_process():
            parts = Parts(self, self._url, self._settings, self._models)
            self._process_parts = parts
        return parts

    def _create_tables(self) -> None:
        self.parts.retrier.briefly(lambda: self.parts.store.layout)

    def _bind_models(self) -> None:
        """Bind the models to this app's tables and decoding, less any column still to be added."""
        self._bound_for = layout = self.parts.schema.known
        # Kept on the app: mapping a class is slow, and Celery builds a backend for each greenlet.
        bound = self.app.__dict__.setdefault("_sqlresults_models", {})
        models = []
        for model, place in zip(self._models, self._settings.names.places, strict=True):
            absent = layout.lacks(place.kind) if layout else frozenset()
            key = model, place, absent, type(self), self.serializer, self._settings.accept
            if key not in bound:
                bound[key] = model._for_app(self.app, self._decode, place, absent)
            models.append(bound[key])
        self.task_cls, self.taskset_cls = models

    def as_uri(self, include_password: bool = False) -> str:
        return str(self.url) if include_password else urls.masked(self.url)

    def ResultSession(self, session_manager: SessionManager | None = None) -> Session:
        """A new ORM session. It holds a pooled connection from its first query until it closes."""
        factory = (session_manager or self.session_manager).session_factory
        options = {"short_lived_sessions": self.short_lived_sessions, **self.engine_options}
        session = self.parts.retrier.briefly(lambda: factory(dburi=self.url, **options))
        self._bind_models()
        return session

    def pool_stats(self) -> dict[str, float | None]:
        """This process's pool: size, open, busy, idle, waiting, timeouts and wait_seconds."""
        return self.parts.database.stats()

    # Retrying

    def exception_safe_to_retry(self, exc: BaseException) -> bool:
        # Celery's own retry loop, around ours, must not start the wait over.
        return not retry.was_given_up(exc) and self.parts.database.is_passing(exc)

    def on_backend_retryable_error(self, exc: BaseException) -> None:
        """Called before each retry. Dead connections have been discarded already."""

    # Encoding

    def encode(self, data: Any) -> bytes:
        return self._codec.dumps(data)

    def decode(self, payload: bytes | str | None) -> Any:
        return None if payload is None else self._codec.loads(ensure_bytes(payload))

    def _decode(self, payload: bytes, content_type: str | None) -> Any:
        if (
            content_type in (None, self.content_type)
            and type(self).decode is not DatabaseBackend.decode
        ):
            return self.decode(payload)  # a subclass may encrypt, say
        # Celery up to 5.6 read plain pickles for an app that wrote them, accepted or not.
        own_pickle = content_type == self.content_type and self.serializer == "pickle"
        return self._codec.loads(payload, None if own_pickle else content_type)

    # Writing

    def _update_result(
        self,
        task: Task,
        result: Any,
        state: str,
        traceback: str | None = None,
        request: Any = None,
    ) -> None:
        """Set a result's columns on `task`. Those left unset keep their stored values."""

        def encode_detail(what: str, value: Any) -> bytes | None:
            try:
                return None if value is None else ensure_bytes(self.encode(value))
            except EncodeError as error:
                logger.warning("Storing task %s without its %s: %s", task.task_id, what, error)
                return None

        request = requests.as_context(request)
        task.status = state
        task.result = ensure_bytes(self.encode(result))
        task.content_type = self.content_type
        task.traceback = storable_text(traceback)
        task.children = encode_detail("children", self.current_task_children(request) or None)
        details = requests.columns(self.app, self._settings, request, state, result, encode_detail)
        for column, value in details.items():
            setattr(task, column, value)

    def _store_result(
        self,
        task_id: Any,
        result: Any,
        state: Any,
        traceback: str | None = None,
        request: Any = None,
        **kwargs: Any,
    ) -> None:
        if task_id is None:  # update_state in a task that was called as a plain function
            return
        recorder = self.parts.recorder
        record = recorder.outcome if state in states.READY_STATES else recorder.progress
        record(task_id, result, state, traceback, request)

    def _row(self, task_id: str, result: Any, state: Any, traceback: Any, request: Any) -> Row:
        if self._bound_for is not self.parts.schema.known:
            self._bind_models()
        task = self.task_cls(task_id)
        self._update_result(task, result, state, traceback=traceback, request=request)
        return vars(task)

    def on_task_call(self, producer: Any, task_id: Any) -> dict[str, Any]:
        key = checked_key(task_id)
        if self._settings.track_sent:
            sending.when_sent(task_id, partial(self.parts.recorder.sent, key))
        return {}

    def mark_as_failure(self, *args: Any, **kwargs: Any) -> None:
        worker.record(partial(super().mark_as_failure, *args, **kwargs))

    def mark_as_revoked(self, *args: Any, **kwargs: Any) -> None:
        worker.record(partial(super().mark_as_revoked, *args, **kwargs))

    def mark_as_retry(self, *args: Any, **kwargs: Any) -> Any:
        return worker.record(partial(super().mark_as_retry, *args, **kwargs))

    def _forget(self, task_id: Any) -> None:
        self.parts.retrier.briefly(lambda: self.parts.store.tasks.delete(checked_key(task_id)))

    # Reading

    def _get_task_meta_for(self, task_id: Any) -> Meta:
        return self.parts.reader.one(task_id)

    @cached_property
    def _reads_its_own_way(self) -> bool:
        """Whether waits and chords must go through a subclass's override, as they do on db+."""
        methods = "get_task_meta", "_get_task_meta_for"
        return any(getattr(type(self), m) is not getattr(DatabaseBackend, m) for m in methods)

    def get_task_metas(self, task_ids: Iterable[Any]) -> dict[str, dict[str, Any]]:
        """The present state of many tasks, by id, in a few queries and without waiting."""
        return self.parts.reader.many([task_ids] if isinstance(task_ids, str) else task_ids)

    def task_result_exists(self, task_id: Any) -> bool:
        return self.parts.retrier.briefly(
            lambda: self.parts.store.tasks.exists(checked_key(task_id))
        )

    def search(self, *, limit: int | None = None, **filters: Any) -> Iterator[dict[str, Any]]:
        """Stream the tasks that match, the most recently written first. Naive times are UTC."""
        parts = self.parts
        return find(
            parts.store,
            parts.retrier.briefly,
            parts.reader.meta,
            self.extended_result,
            limit,
            **filters,
        )

    # Waiting

    def wait_for_pending(
        self,
        result: Any,
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_message: Callable[[Meta], object] | None = None,
        on_interval: Any = None,
        callback: Callable[[str, Any], object] | None = None,
        propagate: bool = True,
    ) -> Any:
        self._ensure_not_eager()
        self.parts.waits.task(result, timeout, interval, on_message, on_interval)
        return result.maybe_throw(propagate=propagate, callback=callback)

    def iter_native(
        self,
        result: Any,
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_message: Callable[[Meta], object] | None = None,
        on_interval: Callable[[], object] | None = None,
    ) -> Iterator[tuple[str, Any]]:
        self._ensure_not_eager()
        return self.parts.waits.group(result, timeout, interval, on_message, on_interval)

    def get_many(
        self,
        task_ids: Iterable[Any],
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_message: Callable[[Meta], object] | None = None,
        on_interval: Callable[[], object] | None = None,
        max_iterations: int | None = None,
        READY_STATES: Collection[str] = states.READY_STATES,
    ) -> Iterator[tuple[str, Meta]]:
        """Yield each task's id and meta as it finishes."""
        return self.parts.waits.ids(
            task_ids, timeout, interval, on_message, on_interval, max_iterations, READY_STATES
        )

    def wait_for(
        self,
        task_id: Any,
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_interval: Callable[[], object] | None = None,
    ) -> Meta:
        [(_, meta)] = self.get_many([task_id], timeout, interval, on_interval=on_interval)
        return meta

    # Groups

    def _save_group(self, group_id: Any, result: Any) -> Any:
        row = {
            "taskset_id": checked_key(group_id),
            "result": ensure_bytes(self.encode(self.prepare_value(result))),
            "content_type": self.content_type,
        }
        self.parts.retrier.patiently(lambda: self.parts.store.groups.write(row))
        return result

    def _restore_group(self, group_id: Any) -> Meta | None:
        row = self.parts.retrier.briefly(
            lambda: self.parts.store.groups.read(checked_key(group_id))
        )
        return row and self.taskset_cls._from_row(row).to_dict()

    def _delete_group(self, group_id: Any) -> None:
        self.parts.retrier.briefly(lambda: self.parts.store.groups.delete(checked_key(group_id)))

    # Chords

    def apply_chord(self, header_result_args: Any, body: Any, **kwargs: Any) -> None:
        chord_id, results = str(header_result_args[0]), header_result_args[1]
        parts = self.parts
        if isinstance(results, _regen) and self.app.conf.task_protocol != 1:
            unrolling.begin(parts.chords, parts.retrier.insistently, chord_id, results, body)
        else:
            parts.chords.open(chord_id, [result.as_tuple() for result in results], body)
        if not worker.is_swept_for():  # all the workers may still be on db+
            parts.sweeper.watch(chord_id)

    def set_chord_size(self, group_id: Any, chord_size: int) -> None:
        unrolling.set_size(str(group_id), chord_size)

    def add_to_chord(self, chord_id: Any, result: Any) -> None:
        self.parts.chords.add(str(chord_id), [leaf.id for leaf in leaves(result)])

    def on_chord_part_return(self, request: Any, state: str, result: Any, **kwargs: Any) -> None:
        if request.group and request.id:
            self.parts.chords.member_returned(request, state, result)

    def _serve_worker(self, prefork: bool) -> None:
        if prefork:  # the children run the tasks, and the parent seldom needs a connection
            self.parts.database.keep_connections_briefly()
        self.parts.sweeper.watch_all()

    def _leave_worker(self) -> None:
        self.parts.sweeper.stop()
        worker.Outbox.shared().drain(self._settings.outage_timeout)

    # Expiry

    def cleanup(self) -> dict[str, int]:
        """Delete what has expired, and return how many tasks, groups and chords that was."""
        removed = self._expiry().run()
        logger.info("Expired %(tasks)d tasks, %(groups)d groups and %(chords)d chords.", removed)
        return removed

    def _expiry(self, lifetimes: Lifetimes | None = None) -> Expiry:
        settings, expires = self._settings, self.expires
        seconds = expires.total_seconds() if isinstance(expires, timedelta) else expires
        lifetimes = lifetimes or Lifetimes(
            seconds, settings.failure_expires, settings.chord_expires
        )
        return Expiry(
            self.parts.store, lifetimes, settings.cleanup_batch_size, self.parts.retrier.briefly
        )
