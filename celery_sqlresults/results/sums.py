"""Counting tasks and their run times: the grouped query behind `stats`, the page and metrics."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa
from celery import states

from ..db.dialects.generic import Expression
from ..db.retry import RetryFunction
from ..encoding import digests
from . import corrupt_rows
from .filters import Filters
from .requests import searched_as
from .search import PROVENANCE, Search
from .store import Store

_MAX_UNINDEXED_ROWS = 100_000
# Earlier than "infinity", which is no date of a write.
_LAST_DATE = datetime(9000, 1, 1)
_NO_TEXT = sa.cast(sa.null(), sa.String(1))


@dataclass(frozen=True)
class Runs:
    """A number of tasks, and the run times of those that have one."""

    tasks: int = 0
    timed: int = 0
    total_seconds: float = 0
    longest_seconds: float = 0

    def __add__(self, other: "Runs") -> "Runs":
        return Runs(
            self.tasks + other.tasks,
            self.timed + other.timed,
            self.total_seconds + other.total_seconds,
            max(self.longest_seconds, other.longest_seconds),
        )

    @property
    def mean_seconds(self) -> float:
        return self.total_seconds / self.timed


class Key(NamedTuple):
    """What the tasks that are counted together have in common."""

    state: str | None
    name: str | None
    error: str | None  # None also if the exception's type is only inside the result
    period: int  # an index into the periods that were asked for, or 0


Totals = dict[Key, Runs]


class Failures(NamedTuple):
    """How many tasks of one name failed with one exception."""

    name: str | None
    error: str | None
    tasks: int


class Sums:
    """Counts the rows of one task table."""

    def __init__(self, store: Store, retry: RetryFunction, search: Search) -> None:
        self._store = store
        self._retry = retry
        self._search = search
        self._columns = store.tasks.table.c

    def is_affordable(self) -> bool:
        """False for a big table without the index on state and date: a count would read it all."""
        id, store = self._columns.id, self._store
        if store.layout.has_index("task", "status", "date_done"):
            return True
        beyond_the_limit = sa.select(id).order_by(id).offset(_MAX_UNINDEXED_ROWS).limit(1)
        if store.database.run(lambda connection: connection.scalar(beyond_the_limit)) is None:
            return True
        # This reads the catalog, in case the index has been built since the process started.
        return store.schema.has_index(store.tasks.ref, "status", "date_done")

    def totals(
        self, in_states: Collection[str] | None = None, periods: Sequence[datetime] = ()
    ) -> Totals:
        """`periods` are their starts, in order. Rows before the first are left out."""
        query = self._query(in_states, periods)
        rows = self._retry(lambda: corrupt_rows.read_groups(self._store.database, query, texts=3))
        totals: Totals = defaultdict(Runs)
        for state, name, error, period, tasks, described, timed, seconds, longest in rows:
            key = Key(state, name, error, int(period))
            if described:
                totals[key] += Runs(described)
            if tasks > described:
                key = key._replace(error=None)
                totals[key] += Runs(tasks - described)
            # Run times are only ever reported by state and name, so either key will do.
            totals[key] += Runs(0, timed, float(seconds or 0), float(longest or 0))
        return dict(totals)

    def _query(
        self, in_states: Collection[str] | None, periods: Sequence[datetime]
    ) -> corrupt_rows.Select:
        # The keys are plain columns. Given an expression of a date, PostgreSQL would expect as
        # many groups as rows, and sort them all.
        columns, date = self._columns, self._columns.date_done
        name, error = columns.get("name"), columns.get("exc_type")
        spans = _spans(periods) if periods else None
        period = spans.c.period_index if spans is not None else None
        seconds = self._run_seconds()
        query = sa.select(
            columns.status,
            _NO_TEXT.label("name") if name is None else name,
            _NO_TEXT.label("error") if error is None else error,
            sa.literal_column("0") if period is None else period,
            sa.func.count(),
            sa.func.count(sa.case((self._search.is_described(), 1))),
            sa.func.count(seconds),
            sa.func.sum(seconds),
            sa.func.max(seconds),
        )
        if in_states is not None:
            query = query.where(columns.status.in_(sorted(in_states)))
        if spans is not None:
            query = query.where(date >= spans.c.period_start, date < spans.c.period_end)
            query = query.where(date >= periods[0])  # for a database that reads the tasks first
        keys = (columns.status, name, error, period)
        return query.group_by(*(key for key in keys if key is not None))

    def failures(
        self,
        totals: Totals,
        state: str = states.FAILURE,
        *,
        since: datetime | None = None,
        largest: int | None = None,
    ) -> list[Failures]:
        """The exceptions of one state in `totals`, which began at `since`, the commonest first.

        Those that another backend wrote must each be fetched and decoded. One of over `largest`
        bytes is not, and its exception stays unknown.
        """
        counts: Counter[tuple[str | None, str | None]] = Counter()
        failed = [key for key in totals if key.state == state]
        for key in failed:
            if key.error is not None:
                counts[key.name, key.error] += totals[key].tasks
        if any(key.error is None for key in failed):
            for hit in self._search.hits(
                Filters((state,), since, until=_LAST_DATE if since else None),
                largest=largest,
                only=PROVENANCE,
                where=self._error().is_(None),
            ):
                found = digests.error_type(self._search.decoded(hit.row, hit.row.get("result")))
                counts[hit.row.get("name"), searched_as(found[1]) if found else None] += 1
        ranked = sorted(counts.items(), key=lambda item: (-item[1], str(item[0])))
        return [Failures(name, error, count) for (name, error), count in ranked]

    def _error(self) -> Expression:
        if "exc_type" not in self._columns:
            return _NO_TEXT
        return sa.case((self._search.is_described(), self._columns.exc_type))

    def _run_seconds(self) -> Expression:
        columns, dialect = self._columns, self._store.database.dialect
        unknown = sa.cast(sa.null(), sa.Integer)  # a bare NULL has no type that can be summed
        if "date_started" not in columns or "date_written" not in columns:
            return unknown
        # After a write by Celery's own backend, date_started may be an earlier run's.
        is_our_write = dialect.same_instant(columns.date_done, columns.date_written)
        seconds = dialect.seconds_between(columns.date_started, columns.date_written)
        return sa.case((is_our_write, seconds), else_=unknown)


def _spans(starts: Sequence[datetime]) -> sa.Subquery:
    """The periods as a table to join, since no two databases round a time in the same words."""
    rows: list[corrupt_rows.Select] = [
        sa.select(
            sa.literal_column(str(position)).label("period_index"),
            sa.literal(start, sa.DateTime).label("period_start"),
            sa.literal(end, sa.DateTime).label("period_end"),
        )
        for position, (start, end) in enumerate(itertools.pairwise([*starts, _LAST_DATE]))
    ]
    return sa.union_all(*rows).subquery("periods")
