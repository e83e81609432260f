"""Celery's backend interface, translated into calls on the layers below."""

import dataclasses
import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from celery import Celery, states
from celery.app.task import Context
from celery.backends import database as celery_database
from celery.backends.base import BaseBackend
from celery.canvas import Signature
from celery.exceptions import BackendError, ImproperlyConfigured, Reject
from celery.result import AsyncResult, ResultBase, ResultSet
from kombu.exceptions import EncodeError
from kombu.utils.encoding import ensure_bytes
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from .chords import Chords
from .config import Names, Settings, urls
from .db import Retry, retry
from .db.sqlalchemy_internals import column_values
from .encoding import Codec, Meta, Row, checked_key, storable_text
from .encoding.codec import MAX_STATE_LENGTH
from .encoding.metas import task_meta
from .errors import OutcomeNotTaken, ReportedError, SchemaError
from .models import Task, TaskExtended, TaskSet, chosen_models, utcnow
from .outcomes import Outcome, OutcomeWriter, ProgressWriter
from .outcomes.progress import log_skipped
from .results import Hooks, Lifetimes, requests, search, sending
from .results.filters import Arguments, Filters, Time
from .results.recording import store_error
from .runtime import Role, role, time_limits
from .runtime.celery_internals import IS_CELERY_5_7, current_task
from .runtime.forks import per_process
from .runtime.roles import run_as
from .services import Services
from .session import SessionManager
from .waiting import Options, celery_results
from .waiting.joining import OnMessage, leaves
from .waiting.wait_loop import on_event_loop
from .worker import signals

logger = logging.getLogger(__name__)

T = TypeVar("T")

# Celery stores a member's SUCCESS and then reports it to its chord, and we do both in the first
# call. This attribute of the request tells the second: True if the database has the outcome, False
# if the broker has, and None or absent if it is still to be counted.
_COUNTED = "_sqlresults_counted"
_FAILING_CHAIN = ContextVar("failing_chain", default=False)

celery_results.install()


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
        engine_options: Mapping[str, object] | None = None,
        url: str | None = None,
        *,
        app: Celery,
        **kwargs: Any,
    ) -> None:
        settings = Settings.read(app.conf, **kwargs)
        options = {**settings.engine_options, **(engine_options or {})}
        self._settings = settings = dataclasses.replace(
            settings, engine_options=options, names=_translated(settings.names, options)
        )
        url = urls.tidy(url) or urls.tidy(dburi) or urls.tidy(settings.url)
        if not url:
            raise ImproperlyConfigured(
                "No database is named: set result_backend to sqlresults+<SQLAlchemy URL>, "
                "or set database_url."
            )
        self._url = urls.resolve(url)
        urls.require_database(self._url, options, settings.names)
        # Not Celery's DatabaseBackend.__init__, which alters global models and issues DDL.
        kwargs.update(serializer=settings.serializer, accept=settings.accept, url=url)
        BaseBackend.__init__(self, app=app, **kwargs)
        self.expires = None if settings.expires is None else timedelta(seconds=settings.expires)
        # From 5.7, db+ retries by default and then raises one of Celery's errors.
        self.always_retry = (
            IS_CELERY_5_7 if settings.always_retry is None else settings.always_retry
        )
        self.max_retries = 3 if settings.max_retries is None else settings.max_retries
        self.engine_options = options
        self.short_lived_sessions = settings.short_lived_sessions
        self._codec = Codec(app, settings.serializer, settings.accept, settings.compression)
        self._models = chosen_models(type(self).task_cls, type(self).taskset_cls, settings.extended)
        self.session_manager = SessionManager(
            settings.engine_callback, settings=settings, task_cls=self._models[0], app=app
        )
        # Only a subclass's own model or hook needs a model object for each row.
        self._needs_models = self._models[0] not in (Task, TaskExtended) or self._overrides(
            "_update_result"
        )
        self.joins_groups_itself = not self._overrides("iter_native")
        self._bound_for: object = None
        self._has_had_session = False
        time_limits.record_task_starts()
        # Left to first use on an event loop, and in a worker, which must outlast an outage.
        is_client = role() is Role.CLIENT and not signals.has_worker(app)
        if settings.create_tables_at_setup and is_client and not on_event_loop():
            self._create_tables()
        self._bind_models()

    @property
    def extended_result(self) -> bool:
        return self._settings.extended

    def _overrides(self, *methods: str) -> bool:
        return any(getattr(type(self), m) is not getattr(DatabaseBackend, m) for m in methods)

    @per_process
    def services(self) -> Services:
        """Internal: the database, its tables and their readers."""
        reads_differently = self._overrides("get_task_meta", "_get_task_meta_for")
        hooks = Hooks(
            content_type=self.content_type,
            encode=lambda value, state: ensure_bytes(self.encode(self.encode_result(value, state))),
            decode=self._decode,
            to_exception=self.exception_to_python,
            to_dict=self._to_dict,
            from_decoded=self.meta_from_decoded,
            custom_get_task_meta=self.get_task_meta if reads_differently else None,
            fail_body=self.chord_error_from_stack,
            fail_task=self.mark_as_failure,
            send_polling_task=self.fallback_chord_unlock,
        )
        retry_hooks = retry.RetryHooks(
            self.exception_safe_to_retry, self.on_backend_retryable_error, self.always_retry
        )
        return Services(self.app, self._url, self._settings, self._models, hooks, retry_hooks)

    @per_process
    def outcome_writer(self) -> OutcomeWriter:
        """Internal: where every state that a task leaves behind goes."""
        services = self.services
        return OutcomeWriter(
            services.database,
            services.retrier,
            services.recorder,
            services.chords,
            services.fallback_queue,
        )

    @per_process
    def _progress_writer(self) -> ProgressWriter:
        return ProgressWriter(self.outcome_writer, self.services.retrier)

    def _create_tables(self) -> None:
        self.services.retrier.run(lambda: self.services.store.layout)

    def _bind_models(self) -> None:
        """Bind the models to this app's tables and decoding, less any column still to be added."""
        self._bound_for = layout = self.services.schema.known
        # Kept on the app: mapping a class is slow, and Celery builds a backend for each greenlet.
        bound = self.app.__dict__.setdefault("_sqlresults_models", {})
        models = []
        for model, ref in zip(self._models, self._settings.names.refs, strict=True):
            absent = layout.lacks(ref.kind) if layout else frozenset()
            key = model, ref, absent, type(self), self.serializer, self._settings.accept
            if key not in bound:
                bound[key] = model._for_app(self.app, self._decode, ref, absent)
            models.append(bound[key])
        self.task_cls, self.taskset_cls = models

    def as_uri(self, include_password: bool = False) -> str:
        return str(self.url) if include_password else urls.masked(self.url)

    def ResultSession(self, session_manager: SessionManager | None = None) -> Session:
        """A new ORM session. It holds a pooled connection from its first query until it closes."""
        factory = (session_manager or self.session_manager).session_factory
        options = {"short_lived_sessions": self.short_lived_sessions, **self.engine_options}
        if not self._has_had_session:
            # A session's queries do not repair a dropped table, so run one of ours first.
            self.services.retrier.run(lambda: self.services.store.tasks.exists(""))
            self._has_had_session = True
        session = self.services.retrier.run(lambda: factory(dburi=self.url, **options))
        self._bind_models()
        return session

    def pool_stats(self) -> dict[str, float | None]:
        """This process's pool: size, open, busy, idle, waiting, timeouts and wait_seconds."""
        return self.services.database.reaper.stats()

    def close(self) -> None:
        """Let go of this process's connections and threads. The next use opens them again."""
        self.services.close()

    # Retrying

    def exception_safe_to_retry(self, exc: BaseException) -> bool:
        # Celery's own retry loop, around ours, must not start the wait over.
        return not retry.was_given_up(exc) and self.services.database.is_transient(exc)

    def on_backend_retryable_error(self, exc: BaseException) -> None:
        """Called before each retry. Dead connections have been discarded already."""

    # Encoding

    def prepare_compression(self, compression: object) -> str | None:
        return self._settings.compression  # Celery's own reading of it refuses "GZIP"

    def encode(self, data: object) -> bytes:
        return self._codec.dumps(data)

    def decode(self, payload: bytes | str | None) -> Any:
        return None if payload is None else self._codec.loads(ensure_bytes(payload))

    def exception_to_python(self, exc: object) -> Any:
        try:
            return super().exception_to_python(exc)
        except (ValueError, TypeError, AttributeError):  # as from update_state(meta=...)
            return ReportedError(exc)

    def meta_from_decoded(self, meta: Any) -> Any:
        if meta["status"] in states.EXCEPTION_STATES:
            error = self.exception_to_python(meta["result"])
            needs_one = error is None and meta["status"] in states.PROPAGATE_STATES
            meta["result"] = ReportedError(meta["result"]) if needs_one else error
        return meta

    def _to_dict(self, row: Row) -> Meta:
        if self._needs_models:
            return cast(Meta, self.task_cls._from_row(row).to_dict())
        return task_meta(row, self._decode, self._models[0] is TaskExtended)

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
        result: object,
        state: str,
        traceback: str | None = None,
        request: Context | None = None,
    ) -> None:
        """Set a result's columns on `task`. Those left unset keep their stored values."""

        def encode_detail(what: str, value: object) -> bytes | None:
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

    def _row(
        self, task_id: object, result: object, state: str, traceback: str | None, request: object
    ) -> Row:
        task: Any = SimpleNamespace(task_id=checked_key(task_id))
        if self._needs_models:
            if self._bound_for is not self.services.schema.known:
                self._bind_models()
            task = self.task_cls(task.task_id)
        self._update_result(task, result, state, traceback=traceback, request=request)
        return cast(Row, column_values(task))

    def _store_result(
        self,
        task_id: object,
        result: object,
        state: str,
        traceback: str | None = None,
        request: Context | None = None,
        **kwargs: object,
    ) -> None:
        if task_id is None:  # update_state in a task that was called as a plain function
            return
        if state in states.READY_STATES:
            self._store_outcome(task_id, result, checked_key(state), traceback, request)
        else:  # which becomes an outcome in process_cleanup, if it is the task's last state
            self._store_progress(task_id, result, state, traceback, request)

    def _store_progress(
        self,
        task_id: object,
        result: object,
        state: str,
        traceback: str | None,
        request: Context | None,
    ) -> None:
        caller = role()
        try:
            state = state and checked_key(state, "state", MAX_STATE_LENGTH)
            row = self._row(task_id, result, state, traceback, request)
            if state == states.RETRY:
                # Celery has sent the next run already, and that may even have failed by now.
                row["run_began"] = time_limits.started_at(request)
            if caller is Role.TASK:
                self._progress_writer.report(Outcome(row, utcnow()))
            elif caller is Role.CLIENT:
                write = partial(self.services.recorder.write, row)
                self.services.retrier.run(write, wrap=partial(store_error, row))
            else:
                self._off_the_main_loop(partial(self.outcome_writer.write, Outcome(row, utcnow())))
        except (EncodeError, ValueError, BackendError, SQLAlchemyError, SchemaError) as error:
            if current_task() is None:
                raise
            log_skipped(task_id, state, error)  # progress never stops a running task

    def process_cleanup(self) -> None:
        """Celery calls this after each task, and before it acknowledges one late."""
        self._progress_writer.finish_task()

    def _store_outcome(
        self,
        task_id: object,
        result: object,
        state: str,
        traceback: str | None,
        request: Context | None,
    ) -> None:
        try:
            outcome = Outcome(self._row(task_id, result, state, traceback, request), utcnow())
        except EncodeError as error:
            failed = states.FAILURE if state == states.SUCCESS else state
            self._store_outcome(task_id, self.encode_result(error, failed), failed, None, request)
            if state == states.SUCCESS:  # otherwise raising would cost it its errbacks and chord
                raise
            return logger.error("Cannot store all of the %s of task %s: %s", state, task_id, error)
        member = requests.as_chord_member(request, task_id) if state == states.SUCCESS else None
        if member:
            outcome.chord_id, outcome.chord_index = str(member.group), member.group_index
        self._progress_writer.supersede(outcome.row["task_id"])
        is_in_database = self._off_the_main_loop(partial(self.outcome_writer.write, outcome))
        if member:
            setattr(member, _COUNTED, is_in_database)
            if member is not request:  # so Celery will not report it to its chord
                self.on_chord_part_return(member, state, result)

    def on_task_call(self, producer: object, task_id: str) -> dict[str, object]:
        def record(request: Context) -> None:
            row = self._row(task_id, None, states.PENDING, None, request)
            self.services.sent_tasks.record(row)

        checked_key(task_id)
        if self._settings.track_sent:
            sending.when_sent(task_id, record)
        return {}

    def mark_as_done(
        self,
        task_id: object,
        result: object,
        request: Context | None = None,
        store_result: bool = True,
        state: str = states.SUCCESS,
        **kwargs: object,
    ) -> None:
        given = task_id, result, request, store_result, state
        self._record_end(request, partial(super().mark_as_done, *given, **kwargs))

    def mark_as_failure(
        self,
        task_id: object,
        exc: object,
        traceback: str | None = None,
        request: Context | None = None,
        store_result: bool = True,
        call_errbacks: bool = True,
        state: str = states.FAILURE,
        **kwargs: object,
    ) -> None:
        if isinstance(exc, OutcomeNotTaken):  # no failure of the task's: see prepare_exception
            if current_task() is not None:
                raise exc
            return
        given = task_id, exc, traceback, request, store_result, call_errbacks, state
        self._record_end(request, partial(super().mark_as_failure, *given, **kwargs))

    def prepare_exception(self, exc: BaseException, serializer: str | None = None) -> Any:
        """For an error outside a task's body, Celery hands the worker what this returns.

        A Reject that comes that way requeues the task on every pool. Raising one from the backend
        would not: Celery 5.5 takes it for a failure, and the gevent pool drops it.
        """
        if isinstance(exc, OutcomeNotTaken):
            return Reject(str(exc), requeue=True)
        return super().prepare_exception(exc, serializer)

    def mark_as_revoked(
        self,
        task_id: object,
        reason: str = "",
        request: Context | None = None,
        store_result: bool = True,
        state: str = states.REVOKED,
        **kwargs: object,
    ) -> None:
        given = task_id, reason, request, store_result, state
        self._record_end(request, partial(super().mark_as_revoked, *given, **kwargs))

    def _record_end(self, request: Context | None, record: Callable[[], object]) -> None:
        """Store how a task ended, from whichever thread Celery reports it."""
        caller = role()
        if caller is Role.TASK:
            with time_limits.soft_limit_ignored(time_limits.is_soft_limit_pending(request)):
                record()
        elif caller is Role.LOOP:
            self._off_the_main_loop(record)
        elif caller is Role.CLIENT and _was_delivered(request) and signals.has_worker(self.app):
            # A pool's thread or greenlet, after its task: at a rejection or a hard limit, say.
            run_as(Role.SERVICE, record)
        else:
            record()

    def _off_the_main_loop(self, record: Callable[[], T]) -> T | None:
        """A worker's main loop must keep consuming, so a thread records for it, in order."""
        if role() is not Role.LOOP:
            return record()
        self.services.main_loop_jobs.submit(record)
        return None

    def _fail_chain(self, *args: object, **kwargs: object) -> None:
        # Celery reads each step's state so as not to count it twice for its chord. We may count
        # twice, so the read is skipped: in an outage it would raise, and later steps would hang.
        token = _FAILING_CHAIN.set(True)
        try:
            super()._fail_chain(*args, **kwargs)
        finally:
            _FAILING_CHAIN.reset(token)

    def get_state(self, task_id: object) -> str:
        return (
            str(states.PENDING) if _FAILING_CHAIN.get() else cast(str, super().get_state(task_id))
        )

    def _forget(self, task_id: object) -> None:
        self.services.retrier.run(lambda: self.services.store.tasks.delete(checked_key(task_id)))

    # Reading

    def _get_task_meta_for(self, task_id: object) -> Meta:
        return self.services.reader.one(task_id)

    def get_task_metas(self, task_ids: Iterable[object]) -> dict[str, Meta]:
        """The present state of many tasks, by id, in a few queries and without waiting."""
        return self.services.reader.many([task_ids] if isinstance(task_ids, str) else task_ids)

    def task_result_exists(self, task_id: object) -> bool:
        return self.services.retrier.run(
            lambda: self.services.store.tasks.exists(checked_key(task_id))
        )

    def search(
        self,
        *,
        state: str | Iterable[str] | None = None,
        name: str | None = None,
        worker: str | None = None,
        queue: str | None = None,
        since: Time | None = None,
        until: Time | None = None,
        error: str | type[BaseException] | None = None,
        arg: Arguments | None = None,
        limit: int | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Stream the tasks that match, the most recently written first. Naive times are UTC."""
        filters = Filters.of(
            state=state,
            name=name,
            worker=worker,
            queue=queue,
            since=since,
            until=until,
            error=error,
            arg=arg,
        )
        services = self.services
        return search.find(
            services.store,
            services.retrier.run,
            services.reader,
            extended=self.extended_result,
            filters=filters,
            limit=limit,
        )

    # Waiting

    def wait_for_pending(
        self,
        result: AsyncResult,
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_message: OnMessage = None,
        on_interval: Callable[[], object] | None = None,
        callback: Callable[[str, Any], object] | None = None,
        propagate: bool = True,
    ) -> Any:
        self._ensure_not_eager()
        self.services.waits.task(result, Options(timeout, interval, on_message, on_interval))
        return result.maybe_throw(propagate=propagate, callback=callback)

    def iter_native(
        self,
        result: ResultSet,
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_message: OnMessage = None,
        on_interval: Callable[[], object] | None = None,
    ) -> Iterator[tuple[str, Meta | list[ResultBase]]]:
        self._ensure_not_eager()
        options = Options(timeout, interval, on_message, on_interval)
        join, completions = self.services.waits.group(result, options, propagate=False)
        for entry in map(join.entries.__getitem__, completions):
            yield entry.id, entry.results if isinstance(entry, ResultSet) else join.meta(entry)

    def get_many(
        self,
        task_ids: Iterable[object],
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_message: OnMessage = None,
        on_interval: Callable[[], object] | None = None,
        max_iterations: int | None = None,
        READY_STATES: Collection[str] = states.READY_STATES,
    ) -> Iterator[tuple[str, Meta]]:
        """Yield each task's id and meta as it finishes."""
        options = Options(timeout, interval, on_message, on_interval)
        return self.services.waits.ids(task_ids, options, max_iterations, READY_STATES)

    def wait_for(
        self,
        task_id: object,
        timeout: float | None = None,
        interval: float | None = 0.5,
        no_ack: bool = True,
        on_interval: Callable[[], object] | None = None,
    ) -> Meta:
        [(_, meta)] = self.get_many([task_id], timeout, interval, on_interval=on_interval)
        return meta

    # Groups

    def _save_group(self, group_id: object, result: object) -> object:
        row = {
            "taskset_id": checked_key(group_id),
            "result": ensure_bytes(self.encode(self.prepare_value(result))),
            "content_type": self.content_type,
        }
        self.services.retrier.run(
            lambda: self.services.store.groups.writer.write(row), Retry.BY_ROLE
        )
        return result

    def _restore_group(self, group_id: object) -> dict[str, Any] | None:
        row = self.services.retrier.run(
            lambda: self.services.store.groups.read(checked_key(group_id))
        )
        return self.taskset_cls._from_row(row).to_dict() if row else None

    def _delete_group(self, group_id: object) -> None:
        self.services.retrier.run(lambda: self.services.store.groups.delete(checked_key(group_id)))

    # Chords

    def apply_chord(
        self,
        header_result_args: tuple[str, Sequence[ResultBase]],
        body: Signature,
        **kwargs: object,
    ) -> None:
        chord_id, results = header_result_args[0], header_result_args[1]
        self.services.chords.open(str(chord_id), results, body, kwargs)

    def add_pending_result(self, result: AsyncResult, weak: bool = False) -> AsyncResult:
        Chords.task_sent(result.id)  # Celery calls this for each task of a group that it has sent
        return result

    def set_chord_size(self, group_id: object, chord_size: int) -> None:
        Chords.header_exhausted(str(group_id))  # and this just before it sends the last

    def add_to_chord(self, chord_id: object, result: ResultBase) -> None:
        self.services.chords.add(str(chord_id), [leaf.id for leaf in leaves(result)])

    def on_chord_part_return(
        self, request: Context, state: str, result: object, **kwargs: object
    ) -> None:
        if not (request.group and request.id):
            return
        services, chord_id = self.services, str(request.group)
        is_counted = vars(request).pop(_COUNTED, None)
        if is_counted is None or state != states.SUCCESS:
            row: Row = {
                "task_id": str(request.id),
                "status": state,
                "result": ensure_bytes(self.encode(self.encode_result(result, state))),
                "content_type": self.content_type,
            }
            index = getattr(request, "group_index", None)
            is_counted = self.outcome_writer.write(Outcome(row, utcnow(), False, chord_id, index))
        if is_counted:  # or else the broker has it, and whoever stores it will end the chord
            services.chords.member_counted(chord_id, request.chord)

    # Expiry

    def cleanup(self) -> dict[str, int]:
        """Delete what has expired, and return how many tasks, groups and chords that was."""
        settings, expires = self._settings, self.expires  # which callers have been known to change
        seconds = expires.total_seconds() if isinstance(expires, timedelta) else expires
        lifetimes = Lifetimes(seconds, settings.failure_expires, settings.chord_expires)
        removed = self.services.expiry(lifetimes).run()
        logger.info("Expired %(tasks)d tasks, %(groups)d groups and %(chords)d chords.", removed)
        return removed


def _was_delivered(request: object) -> bool:
    """Whether it came from a broker. Callers may pass any object as a request, or none."""
    return bool(getattr(request, "delivery_info", None)) and not getattr(request, "is_eager", False)


def _translated(names: Names, engine_options: Mapping[str, Any]) -> Names:
    """The schemas that the tables are really in. The catalog knows nothing of a translation."""
    real = engine_options.get("execution_options", {}).get("schema_translate_map") or {}
    task, group = (real.get(ref.schema, ref.schema) for ref in names.refs)
    return dataclasses.replace(names, schema=task, group_schema=group)
