"""Sending failed and revoked tasks again, under their own ids."""

import dataclasses
import itertools
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import cast

import sqlalchemy as sa
from celery import Celery, states
from celery.exceptions import ImproperlyConfigured, QueueNotFound
from kombu import Producer
from kombu.exceptions import EncodeError

from ..encoding.metas import Row, checksum
from ..models import utcnow
from ..results.filters import Filters, fits
from ..services import Services
from .access import search_of, writable
from .tasks import RETRYABLE, is_an_id, why_not_retryable

_BATCH = 100
_DECIDING = ("date_written", "args_masked", "retries")
_NOT_RESTORED = (
    "Only a task's name, arguments and queue are restored. The rest of its chain, its chord, "
    "callbacks, errbacks, stamps and the options of its call are not, and do not run."
)
_REMEMBERED = (
    "Workers remember a revoked id for three hours, or until all have restarted, and revoke it "
    "again if it comes sooner."
)
_CHANGED = "it changed after this retry was asked for"


@dataclasses.dataclass
class RetryReport:
    """How many tasks were or would be sent, and how many not, by the reason."""

    count: int = 0
    skipped: Counter[str] = dataclasses.field(default_factory=Counter)
    warnings: list[str] = dataclasses.field(default_factory=lambda: [_NOT_RESTORED])

    def as_dict(self, dry_run: bool) -> dict[str, object]:
        skipped = dict(self.skipped)
        return {
            "sent": self.count,
            "skipped": skipped,
            "warnings": self.warnings,
            "dry_run": dry_run,
        }

    def note(self, row: Row, reason: str | None) -> None:
        if reason:
            self.skipped[reason] += 1
            return
        self.count += 1
        if row["status"] == states.REVOKED and _REMEMBERED not in self.warnings:
            self.warnings.append(_REMEMBERED)


class Retry:
    """Leaves alone any task that was written after `as_of`, such as by another retry."""

    def __init__(
        self,
        services: Services,
        which: Filters | Iterable[str],
        as_of: datetime | None = None,
        limit: int | None = None,
    ) -> None:
        conf = services.app.conf
        if not services.settings.extended:
            raise ImproperlyConfigured(
                "A task can be sent again only if its name and arguments were stored, which "
                "takes result_extended = True. Pass -A with an app that sets it."
            )
        if conf.task_always_eager or not conf.broker_write_url:
            raise ImproperlyConfigured(
                "Sending tasks again takes an app with a broker_url, and without task_always_eager."
            )
        self.as_of = as_of or utcnow()
        self._services, self._limit = services, limit
        self._table = writable(services).tasks.table
        self._search = search_of(services)
        self.filters: Filters | None = None
        self._ids: list[str] = []
        if isinstance(which, Filters):
            self.filters = dataclasses.replace(which, state=which.state or tuple(sorted(RETRYABLE)))
        else:
            self._ids = list(dict.fromkeys(map(str, [which] if isinstance(which, str) else which)))

    def plan(self) -> RetryReport:
        """What `run` would do. It reads no arguments, so `run` may yet skip an unreadable one."""
        report = RetryReport()
        for row in self._candidates():
            report.note(row, self._reason(row))
        return report

    def run(self) -> RetryReport:
        return deque(self.sending(), maxlen=1)[0]

    def sending(self) -> Iterator[RetryReport]:
        """Send them, giving the running totals at the start and after each batch."""
        report, app = RetryReport(), self._services.app
        yield report
        rows = self._candidates()
        app.backend  # noqa: B018 - sending builds it, which must not wait for our own locks
        with app.producer_or_acquire() as producer:
            while batch := list(itertools.islice(rows, _BATCH)):
                ids = []
                for row in batch:
                    if reason := self._reason(row):
                        report.note(row, reason)
                    else:
                        ids.append(row["task_id"])
                if ids:
                    producer.connection.ensure_connection(max_retries=2, interval_start=0.2)
                    self._send_batch(ids, producer, report)
                yield report

    def _candidates(self) -> Iterator[Row]:
        if self.filters:
            hits = self._search.hits(self.filters, first=1000, only=_DECIDING)
            yield from (hit.row for hit in itertools.islice(hits, self._limit))
        for id in self._ids[: self._limit]:
            hit = self._search.by_id(id, largest=0) if is_an_id(id) else None
            yield hit.row if hit else {"task_id": id}

    def _reason(self, row: Row) -> str | None:
        if "status" not in row:
            return "no task has that id"
        written = row.get("date_written")
        reason = "its row cannot be read" if row.get("damaged") else why_not_retryable(row)
        return reason or (_CHANGED if written and written > self.as_of else None)

    def _send_batch(self, ids: list[str], producer: Producer, report: RetryReport) -> None:
        """The rows are locked from before they are read until they are marked as sent.

        So a second retry waits and then finds nothing to do, a worker's write comes after ours,
        and if this process dies each row is left as it was.
        """
        table, dialect = self._table, self._services.database.dialect
        among = dialect.among(table.c.task_id, "ids")
        is_retryable = table.c.status.in_(sorted(RETRYABLE))
        columns = [column for column in table.c if column.key not in ("traceback", "children")]
        sent: set[str] = set()  # outlives the transaction, which may be tried again

        def send(connection: sa.Connection) -> BaseException | None:
            lock = sa.update(table).where(among, is_retryable).values(status=table.c.status)
            connection.execute(lock, {"ids": ids})
            select = sa.select(*columns).where(among)
            trouble = None
            try:
                for values in connection.execute(select, {"ids": ids}).all():
                    row = cast(
                        Row, {c.key: value for c, value in zip(columns, values, strict=True)}
                    )
                    if row["task_id"] in set(ids) - sent:
                        report.note(row, reason := self._reason(row) or self._send(row, producer))
                        sent.update(() if reason else [row["task_id"]])
            except sa.exc.DBAPIError:
                raise
            except BaseException as error:  # those that were sent must still be marked
                trouble = error
            mark = sa.update(table).where(among, is_retryable).values(_pending())
            connection.execute(mark, {"ids": sorted(sent)})
            return trouble

        run = self._services.database.run
        if trouble := self._services.retrier.run(lambda: run(send, transaction=True)):
            raise trouble

    def _send(self, row: Row, producer: Producer) -> str | None:
        """Returns why not, if it could not be sent."""
        app, name = self._services.app, str(row["name"])
        args, kwargs, argsrepr, kwargsrepr = (
            None if payload is None else self._search.decoded(row, cast(bytes, payload))
            for payload in map(row.get, ("args", "kwargs", "args_masked", "kwargs_masked"))
        )
        if not (isinstance(args, list | tuple) and isinstance(kwargs, dict)):
            return "its arguments were not stored, or cannot be read"
        # The registered task, if there is one, adds its own serializer, priority and limits.
        signature = app.signature(name, args, kwargs)
        try:
            signature.apply_async(
                task_id=row["task_id"],
                parent_id=row.get("parent_id"),
                argsrepr=argsrepr,
                kwargsrepr=kwargsrepr,
                producer=producer,
                ignore_result=False,
                add_to_parent=False,
                **_destination(app, name, row.get("queue"), args, kwargs),
            )
        except (TypeError, EncodeError):
            return "its arguments no longer fit the task or its serializer"
        except QueueNotFound:
            return "its queue is not in task_queues"
        return None


def _pending() -> dict[str, object]:
    outcome = {"status": states.PENDING, "result": None, "traceback": None}
    dates = dict.fromkeys(("date_done", "date_written"), utcnow())
    return {**outcome, **dates, "checksum": checksum(states.PENDING, None)}


def _destination(
    app: Celery, name: str, key: str | None, args: object, kwargs: object
) -> dict[str, str]:
    """What is stored as the queue is the routing key, which as a rule is the queue's name."""
    if key is None:
        return {}
    if key not in app.amqp.queues:
        if app.amqp.router.route({}, name, args, kwargs).get("routing_key") == key:
            return {}
        for queue in app.amqp.queues.values():
            if fits(str(queue.routing_key).replace("#", "*"), key):
                return {"queue": queue.name, "routing_key": key}
    return {"queue": key}
