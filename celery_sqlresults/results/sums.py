"""Summing up one state's rows between two times, by the index on state and date."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, cast

import sqlalchemy as sa
from celery import states

from ..db.dialects.generic import Expression
from ..encoding import digests
from ..encoding.metas import Row
from ..schema.revisions import INDEXES
from .requests import searched_as
from .search import Search
from .store import Store

# Rows at a time. Failures are fewer, since those of other writers must each be decoded.
_PIECE, _PIECE_OF_FAILURES = 10_000, 1_000
_MOST_UNINDEXED = 100_000
_LARGEST_FAILURE = 16_384
_DECODED_BY = ("task_id", "status", "content_type", "checksum", "date_done", "date_written")
_LAST_DATE = datetime(9000, 1, 1)  # short of "infinity", which drivers cannot read
_NO_TEXT = sa.cast(sa.null(), sa.String(1))

# How many rows there are, and the newest's date. Any write changes one or the other.
Fingerprint = tuple[int, datetime | None]


class Cell(NamedTuple):
    period: datetime
    name: str | None
    error: str | None


@dataclass(slots=True)
class Runs:
    tasks: int = 0
    timed: int = 0
    seconds: float = 0
    longest: float = 0

    def __add__(self, other: "Runs") -> "Runs":
        return Runs(
            self.tasks + other.tasks,
            self.timed + other.timed,
            self.seconds + other.seconds,
            max(self.longest, other.longest),
        )

    @property
    def mean(self) -> float:
        return self.seconds / self.timed


class Sums:
    """`end` is never included, and None is no end."""

    def __init__(self, store: Store, search: Search) -> None:
        self._store = store
        self._search = search
        self._dialect = store.database.dialect
        self._columns = store.tasks.table.c

    def _fetch(self, query: sa.Executable) -> Sequence[sa.RowMapping]:
        return self._store.database.run(lambda c: c.execute(query).mappings().all())

    def _within(self, state: str, start: datetime, end: datetime | None) -> Expression:
        date = self._columns.date_done
        return (self._columns.status == state) & (date >= start) & (date < (end or _LAST_DATE))

    def is_affordable(self) -> bool:
        """Without the index, every question reads the whole table."""
        if self._store.layout.heavy >= INDEXES:
            return True
        id, place = self._columns.id, self._store.tasks.ref
        if not self._fetch(sa.select(id).order_by(id).offset(_MOST_UNINDEXED).limit(1)):
            return True
        # It may have been built since this process started.
        found = self._store.database.run(
            lambda connection: sa.inspect(connection).get_indexes(place.name, place.schema)
        )
        return any(index["column_names"][:2] == ["status", "date_done"] for index in found)

    def piece_start(self, state: str, start: datetime, end: datetime | None) -> datetime:
        """Where the piece before `end` begins. It takes the rest along, if that is little."""
        size = _PIECE_OF_FAILURES if state == states.FAILURE else _PIECE
        date = self._columns.date_done
        back = sa.select(date).where(self._within(state, start, end)).order_by(date.desc()).limit(1)
        found = self._fetch(back.offset(2 * size)) and self._fetch(back.offset(size))
        return found[0]["date_done"].replace(tzinfo=None) if found else start

    def fingerprint(self, state: str, start: datetime, end: datetime | None) -> Fingerprint:
        newest = sa.func.max(self._columns.date_done)
        query = sa.select(sa.func.count().label("tasks"), newest.label("newest"))
        [row] = self._fetch(query.where(self._within(state, start, end)))
        return row["tasks"], row["newest"]

    def read(
        self, state: str, start: datetime, end: datetime | None, periods: list[datetime]
    ) -> dict[Cell, Runs]:
        within, date = self._within(state, start, end), self._columns.date_done
        spanned = [each for each in periods if each > start and (end is None or each < end)]
        spanned.insert(0, max(each for each in periods if each <= start))
        later = [(date >= each, place) for place, each in reversed(list(enumerate(spanned)))]
        facts = sa.select(
            sa.case(*later).label("period"),
            self._columns.get("name", _NO_TEXT).label("name"),
            self._seconds().label("seconds"),
        ).where(within)

        cells: dict[Cell, Runs] = defaultdict(Runs)
        error: Expression = _NO_TEXT
        if state == states.FAILURE:
            error = sa.case((self._search.is_described(), self._columns.get("exc_type", _NO_TEXT)))
            for row in self._fetch(facts.add_columns(*self._to_decode()).where(error.is_(None))):
                seconds = row["seconds"]
                cell = Cell(spanned[row["period"]], row["name"], self._error(row))
                cells[cell] += Runs(1, seconds is not None, seconds or 0, seconds or 0)
            facts = facts.where(error.is_not(None))
        each = facts.add_columns(error.label("error")).subquery().c
        keys = each.period, each.name, each.error
        sums = sa.select(
            *keys,
            sa.func.count().label("tasks"),
            sa.func.count(each.seconds).label("timed"),
            sa.func.sum(each.seconds).label("seconds"),
            sa.func.max(each.seconds).label("longest"),
        )
        for row in self._fetch(sums.group_by(*keys)):
            runs = Runs(row["tasks"], row["timed"], row["seconds"] or 0, row["longest"] or 0)
            cells[Cell(spanned[row["period"]], row["name"], row["error"])] += runs
        return dict(cells)

    def _seconds(self) -> Expression:
        columns, seconds = self._columns, cast(Expression, sa.null())
        if "date_started" in columns and "date_written" in columns:
            between = self._dialect.seconds_between(columns.date_started, columns.date_written)
            ours = self._dialect.same_instant(columns.date_done, columns.date_written)
            seconds = sa.case((ours, between))
        return sa.cast(seconds, sa.Numeric(18, 6, asdecimal=False))

    def _to_decode(self) -> list[Expression]:
        result = self._columns.result
        small = sa.case((sa.func.length(result) <= _LARGEST_FAILURE, result)).label("result")
        return [small, *(self._columns[name] for name in _DECODED_BY if name in self._columns)]

    def _error(self, row: sa.RowMapping) -> str | None:
        found = digests.error_type(self._search.decoded(cast(Row, dict(row)), row["result"]))
        return searched_as(found[1]) if found else None
