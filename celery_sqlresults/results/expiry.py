"""Deleting expired rows, in batches that each commit on their own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

import sqlalchemy as sa
from celery import states

from ..config import Settings, durations
from ..db.dialects.generic import Dialect, Expression
from ..db.retry import RetryFunction
from ..models import FAILED_CHORD, utcnow
from ..schema.revisions import LIFETIMES
from .store import ResultTable, Store, chunks

T = TypeVar("T")

# Celery's own backend may have stamped a row in any zone, and none is further from UTC.
ANY_ZONE = timedelta(hours=14)
# Unless result_chord_expires says otherwise: a header may well outlast its results.
MIN_CHORD_LIFETIME_SECONDS = 7 * 86400.0
_CHORDS_PER_QUERY = 100


@dataclass(frozen=True)
class Lifetimes:
    """How long rows are kept, in seconds.

    For `failures` and `chords`, None follows `results`, and 0 keeps for ever.
    A task's own result_expires is in its row, and comes before these.
    """

    results: float | None
    failures: float | None = None
    chords: float | None = None
    grace: float = 0  # added to each, a task's own included

    @classmethod
    def of(cls, settings: Settings) -> "Lifetimes":
        return cls(settings.expires, settings.failure_expires, settings.chord_expires)

    def seconds_for(self, state: str | None, own: float | None) -> float | None:
        """The lifetime of a row, given its task's `own`. None or 0 is for ever."""
        if own is not None:
            return own
        is_set_apart = state == states.FAILURE and self.failures is not None
        return self.failures if is_set_apart else self.results


@dataclass(frozen=True)
class _Rule:
    """Which rows of one table have outlived one lifetime."""

    label: str
    rows: ResultTable
    expired: Expression


class Expiry:
    """One cleanup, which counts or deletes what had expired when it was created."""

    def __init__(
        self, store: Store, lifetimes: Lifetimes, batch_size: int, retry: RetryFunction
    ) -> None:
        self._store = store
        self._lifetimes = lifetimes
        self._batch_size = batch_size
        self._retry = retry
        self._now = utcnow()

    @property
    def _dialect(self) -> Dialect:
        return self._store.dialect

    def cutoff(self, seconds: float) -> datetime:
        return self._now - timedelta(seconds=seconds + self._lifetimes.grace)

    def run(self, progress: Callable[[int], object] = lambda deleted: None) -> dict[str, int]:
        removed = {"tasks": 0, "groups": 0, "chords": 0}
        rules = self._retry(self._rules)
        for rows in {each.rows for each in rules}:
            self._date_the_undated(rows)
        for each in rules:
            for deleted in self._delete(each):
                removed[each.label] += deleted
                progress(deleted)
        removed["chords"] = self._delete_chords()
        return removed

    def count(self, at_most: int | None = None) -> dict[str, int]:
        """What `run` would delete now. Nothing is written."""
        counts = {"tasks": 0, "groups": 0, "chords": 0}
        queries = [
            (each.label, sa.select(each.rows.table.c.id).where(each.expired))
            for each in self._retry(self._rules)
        ]
        queries += [("chords", query) for query in self._expired_chords()]
        for label, query in queries:
            total = sa.select(sa.func.count()).select_from(query.limit(at_most).subquery())
            counts[label] += self._fetch(total)[0][0]
        return counts

    def _run(self, work: Callable[[sa.Connection], T]) -> T:
        return self._retry(lambda: self._store.database.run(work))

    def _fetch(self, query: sa.Executable) -> Sequence[Any]:
        return self._run(lambda connection: connection.execute(query).all())

    def _rules(self) -> list[_Rule]:
        if "expires_after" in self._store.layout.lacks("task"):
            # It may have been added since, and rows that it keeps must not be deleted.
            self._store.schema.recheck(auto_migrate=False)
        tasks, groups = self._store.tasks, self._store.groups
        results, failures = self._lifetimes.results, self._lifetimes.failures
        status = tasks.table.c.status
        rules = []
        own = tasks.table.c.get("expires_after")
        follows_app = sa.true() if own is None else own.is_(None)
        if results:
            expired = self._older_than(tasks, results) & follows_app
            if failures is not None:
                expired &= (status != states.FAILURE) | status.is_(None)
            rules.append(_Rule("tasks", tasks, expired))
            rules.append(_Rule("groups", groups, self._older_than(groups, results)))
        if failures:
            expired = (status == states.FAILURE) & self._older_than(tasks, failures)
            rules.append(_Rule("tasks", tasks, expired & follows_app))
        if own is None:
            return rules
        for seconds in self._own_lifetimes(own):
            rules.append(_Rule("tasks", tasks, (own == seconds) & self._older_than(tasks, seconds)))
        return rules

    def _own_lifetimes(self, column: sa.Column[int]) -> Iterator[int]:
        """Those in use: by a skip scan of their index or, until it is built, in one scan."""
        # Leaves out a corrupt value too: on SQLite, text sorts above every number.
        is_valid = column < int(durations.MAX_SECONDS)
        if self._store.layout.heavy < LIFETIMES:
            in_use = sa.select(column).where(column > 0, is_valid).distinct()
            yield from (row[0] for row in self._fetch(in_use))
            return
        seconds, shortest = 0, sa.select(sa.func.min(column)).where(is_valid)
        while seconds := self._fetch(shortest.where(column > seconds))[0][0]:
            yield seconds

    def _older_than(self, rows: ResultTable, seconds: float) -> Expression:
        cutoff, columns = self.cutoff(seconds), rows.table.c
        in_any_zone = columns.date_done < cutoff - ANY_ZONE
        if "date_written" not in columns:
            return in_any_zone
        in_utc = self._dialect.same_instant(columns.date_done, columns.date_written)
        return (columns.date_done < cutoff) & (
            in_any_zone | (in_utc & (columns.date_written < cutoff))
        )

    def _delete(self, each: _Rule) -> Iterator[int]:
        columns = each.rows.table.c
        has_index = partial(self._store.schema.has_index, each.rows.ref, "date_done")
        order = columns.date_done if self._retry(has_index) else columns.id
        where = each.expired
        while True:
            batch = self._run(
                partial(
                    self._dialect.delete_batch, order=order, where=where, limit=self._batch_size
                )
            )
            yield batch.deleted
            if batch.found < self._batch_size:
                return
            # Go on from there, so that kept and dead rows are scanned only once.
            where = each.expired & (order >= batch.last)

    def _date_the_undated(self, rows: ResultTable) -> None:
        """Celery leaves running tasks undated. They count from adoption, or else from now."""
        columns, adoption = rows.table.c, self._store.schema.own.adoption
        if "date_written" not in columns or "checksum" not in columns:
            return
        adopted = sa.select(adoption.c.date_adopted, adoption.c.last_id)
        [(date_adopted, last_id)] = self._fetch(adopted.where(adoption.c.kind == rows.ref.kind))
        untouched = (columns.id <= last_id) & columns.date_written.is_(None)
        date = sa.case((untouched, date_adopted), else_=self._now)
        undated = columns.date_done.is_(None)
        stamp = (
            sa.update(rows.table)
            .where(self._dialect.among(columns.id, "ids"), undated)
            .ordered_values(("date_done", date), ("date_written", date), ("checksum", None))
        )
        after: Expression = sa.true()
        while found := self._fetch(
            sa.select(columns.id).where(undated, after).order_by(columns.id).limit(self._batch_size)
        ):
            for ids in chunks([row[0] for row in found], self._dialect.max_ids):
                self._run(methodcaller("execute", stamp, {"ids": ids}))
            after = columns.id > found[-1][0]

    def _expired_chords(self) -> Iterator[sa.Select[Any]]:
        """Queries for the ids of abandoned open chords, and of failed ones."""
        chords, members = self._store.schema.own.chords.c, self._store.schema.own.members.c
        results, seconds = self._lifetimes.results, self._lifetimes.chords
        if seconds is None and results:
            seconds = max(results, MIN_CHORD_LIFETIME_SECONDS)
        if seconds:
            cutoff = self.cutoff(seconds)
            is_active = sa.exists().where(
                members.chord_id == chords.chord_id, members.date_done >= cutoff
            )
            yield sa.select(chords.chord_id).where(chords.date_created < cutoff, ~is_active)
        # A failed chord lasts as long as the failure of its body.
        if seconds := self._lifetimes.seconds_for(states.FAILURE, None):
            is_expired = members.date_done < self.cutoff(seconds)
            yield sa.select(members.chord_id).where(members.awaited_by == FAILED_CHORD, is_expired)

    def _delete_chords(self) -> int:
        own, deleted = self._store.schema.own, 0
        for expired in self._expired_chords():
            while found := self._fetch(expired.limit(_CHORDS_PER_QUERY)):
                for (chord_id,) in found:
                    delete = partial(own.delete_chord, chord_id=chord_id)
                    run = partial(self._store.database.run, delete, transaction=True)
                    deleted += self._retry(run)
        return deleted
