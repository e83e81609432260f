"""Finding tasks by what is stored about them.

SQL rules out the rows that cannot match. Python then checks the rest, decoding values if it must.
"""

import heapq
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from datetime import datetime
from typing import Any, NamedTuple, cast

import sqlalchemy as sa
from celery import states
from celery.exceptions import ImproperlyConfigured

from ..db.dialects.generic import Expression
from ..db.retry import RetryFunction
from ..encoding.metas import Meta, Row
from ..schema import error_index
from ..schema.revisions import ERRORS
from . import corrupt_rows
from .filters import FilterError, Filters, fits
from .reading import Reader
from .requests import searched_as
from .store import Store

PAGE_SIZE = 200
# When only a few columns are wanted.
_NARROW_PAGE_SIZE = 1000

DecodeColumn = Callable[[Row, bytes | None], object]
ToMeta = Callable[[Row], Meta]

_LABELS = ("name", "worker", "queue")
_VALUES = ("result", "traceback", "children", "args", "kwargs", "stamps")
# What it takes to tell a value's content type.
PROVENANCE = ("status", "result", "content_type", "checksum", "date_written")
# It is large and may hold secrets.
_ONLY_IF_NAMED = ("message",)
# In a cursor, in place of the row's date.
_UNDATED = "undated"
_UNREADABLE = "unreadable"


class NotStoredError(FilterError, ImproperlyConfigured):  # type: ignore[misc]
    """A filter on what only `result_extended` keeps."""


class Hit(NamedTuple):
    """A row, after the three fields that it is sorted by."""

    dated: bool  # true also if its date cannot be read
    date: datetime  # without a readable one, that of the row before it
    id: int
    row: Row

    @property
    def omitted(self) -> dict[str, int]:
        """The sizes of the values that were too large to fetch."""
        return self.row.get("omitted", {})

    @property
    def cursor(self) -> str:
        """What to pass as `after` for the rows that follow this one."""
        if not self.dated:
            return f"{_UNDATED}_{self.id}"
        return f"{self.date.isoformat() if 'date_done' in self.row else _UNREADABLE}_{self.id}"


def find(
    store: Store,
    retry: RetryFunction,
    reader: Reader,
    *,
    extended: bool,
    filters: Filters,
    limit: int | None,
) -> Iterator[dict[str, Any]]:
    """The backend's `search`."""
    if limit is not None and limit < 0:
        raise ValueError(f"limit must be zero or more, not {limit}.")
    hits = Search(store, retry, reader.decode_column, extended).hits(filters, first=limit)
    return (
        {**reader.meta(hit.row), "date_written": hit.row.get("date_done")}
        for hit in itertools.islice(hits, limit)
    )


class Search:
    """Reads the task table in pages. A row with a corrupt value is given as "damaged"."""

    def __init__(
        self, store: Store, retry: RetryFunction, decode: DecodeColumn, extended: bool
    ) -> None:
        self._store = store
        self._dialect = store.database.dialect
        self._columns = retry(lambda: store.tasks).table.c
        self._retry = retry
        self._extended = extended
        # One of a row's values as it was stored, or None if it cannot be read.
        self.decoded = decode

    def hits(
        self,
        filters: Filters,
        *,
        after: str | None = None,
        first: int | None = None,
        largest: int | None = None,
        only: Collection[str] | None = None,
        where: Expression | None = None,
    ) -> Iterator[Hit]:
        """Newest first, then the undated. No connection is held between pages.

        `first` is how many are likely to be wanted, `largest` the most bytes to fetch of a value,
        and `only` the columns that are needed.
        """
        self._require_stored(filters)
        if after is not None:
            self._after(after)  # refuses a bad cursor now, and not at the first row
        columns = self._selection(filters, largest, only)
        where = sa.and_(sa.true() if where is None else where, *self._conditions(filters))
        size = min(first or PAGE_SIZE, PAGE_SIZE if only is None else _NARROW_PAGE_SIZE)
        with_undated = not (filters.since or filters.until)
        scans = [
            self._scan(columns, where & index_range, after, size, with_undated)
            for index_range in self._index_ranges(filters)
        ]
        merged = heapq.merge(*scans, key=lambda hit: (hit.dated, hit.date, hit.id), reverse=True)
        return (hit for hit in merged if self._matches(filters, hit.row))

    def by_id(
        self, task_id: str, largest: int | None = None, only: Collection[str] | None = None
    ) -> Hit | None:
        columns = self._selection(Filters(), largest, only)
        rows = self._read(columns, self._dialect.equals(self._columns.task_id, task_id))
        return _hit(rows[0], True, datetime.max) if rows else None

    def states(self) -> Iterator[str]:
        """Every state in use, with one lookup in the index for each."""
        status = self._columns.status
        later: Expression = status.is_not(None)
        while rows := self._read([status, self._columns.id], later, [status], 1):
            hit = _hit(rows[0], True, datetime.max)
            if hit.row.get("damaged"):
                later = status > self._stored("status", hit.id).scalar_subquery()
            else:
                later = status > hit.row["status"]
                yield hit.row["status"]

    def is_described(self) -> Expression:
        """Whether exc_type and kwargs_digest are of the row's last write."""
        columns = self._columns
        if "date_described" not in columns or "exc_type" not in columns:
            return sa.false()
        is_our_write = self._dialect.same_instant(columns.date_done, columns.date_written)
        return (columns.date_described == columns.date_written) & is_our_write

    # What to ask for

    def _require_stored(self, filters: Filters) -> None:
        for field in (*_LABELS, "arg"):
            if not self._extended and getattr(filters, field) is not None:
                message = "A task's name, worker, queue and arguments are stored only with "
                raise NotStoredError(field, message + "result_extended = True.")

    def _selection(
        self, filters: Filters, largest: int | None, only: Collection[str] | None
    ) -> list[Expression]:
        compared = set()
        if filters.error is not None:
            compared.add("result")
        if filters.arg:
            compared.add("kwargs")
        needed = set(self._columns.keys()) - set(_ONLY_IF_NAMED) if only is None else set(only)
        needed |= {"id", "task_id", "status", "date_done", *_LABELS}
        if compared:
            needed |= {*compared, *PROVENANCE}
        selection: list[Expression] = []
        for column in self._columns:
            if column.key not in needed:
                continue
            if largest is not None and column.key in _VALUES and column.key not in compared:
                size = sa.func.length(column)
                selection.append(sa.case((size <= largest, column)).label(column.key))
                selection.append(sa.case((size > largest, size)).label(f"size of {column.key}"))
            else:
                selection.append(column)
        return selection

    def _index_ranges(self, filters: Filters) -> list[Expression]:
        """Conditions that each pick a stretch of an index that is in date order.

        One query over several would have to sort all that they hold, so each gets its own.
        """
        wanted = filters.states(self.states)
        if filters.error is not None:
            wanted = states.EXCEPTION_STATES & (states.ALL_STATES if wanted is None else wanted)
        if wanted is None:
            return [sa.true()]
        ranges = [self._dialect.equals(self._columns.status, state) for state in wanted]
        name = _searched_name(filters)
        if name is None or "*" in name or not self._has_error_index():
            return ranges
        key = error_index.key(self._columns)
        return [state & (key == each) for state in ranges for each in {name, error_index.UNKNOWN}]

    def _has_error_index(self) -> bool:
        has_columns = "exc_type" in self._columns and "date_described" in self._columns
        return has_columns and self._dialect.has_error_index and self._store.layout.heavy >= ERRORS

    def _conditions(self, filters: Filters) -> Iterator[Expression]:
        columns = self._columns
        if filters.since:
            yield columns.date_done >= filters.since
        if filters.until:
            yield columns.date_done < filters.until
        for field in _LABELS:
            if (text := getattr(filters, field)) is None:
                continue
            if field not in columns:
                yield sa.false()
            elif "*" in text:
                yield _like(columns[field], text)
            else:
                yield self._dialect.equals(columns[field], text)
        if (name := _searched_name(filters)) is not None and "exc_type" in columns:
            stored = sa.func.lower(sa.func.coalesce(columns.exc_type, "-"))
            yield self._unless_ruled_out(_like(stored, name))
        for argument in filters.arg or ():
            yield columns.kwargs.is_not(None) if "kwargs" in columns else sa.false()
            if "kwargs_digest" in columns:
                holds = (columns.kwargs_digest.like(f"%{each}%") for each in argument.tokens())
                yield self._unless_ruled_out(sa.or_(*holds))

    def _unless_ruled_out(self, may_match: Expression) -> Expression:
        """A CASE, so that a row in which either test is NULL is kept."""
        return sa.case((~may_match & self.is_described(), 0), else_=1) == 1

    def _matches(self, filters: Filters, row: Row) -> bool:
        for field in _LABELS:  # LIKE ignores letter case on some databases
            pattern = getattr(filters, field)
            if pattern is not None and not fits(pattern, str(row.get(field))):
                return False
        if filters.error is not None:
            result = self.decoded(row, row.get("result"))
            if not filters.is_the_error(result):
                return False
        kwargs = self.decoded(row, row.get("kwargs")) if filters.arg else None
        return all(argument.is_in(kwargs) for argument in filters.arg or ())

    # Paging

    def _scan(
        self,
        columns: list[Expression],
        where: Expression,
        after: str | None,
        size: int,
        with_undated: bool,
    ) -> Iterator[Hit]:
        """The undated get their own queries, since databases disagree on where NULL sorts."""
        if after is None or not after.startswith(_UNDATED):
            yield from self._pages(columns, where, after, size, dated=True)
            after = None
        if with_undated:
            yield from self._pages(columns, where, after, size, dated=False)

    def _pages(
        self,
        columns: list[Expression],
        where: Expression,
        after: str | None,
        size: int,
        *,
        dated: bool,
    ) -> Iterator[Hit]:
        id, date = self._columns.id, self._columns.date_done
        where &= date.is_not(None) if dated else date.is_(None)
        order = [date.desc(), id.desc()] if dated else [id.desc()]
        last_date = datetime.max
        while True:
            page = self._read(columns, where & self._after(after) if after else where, order, size)
            for row in page:
                hit = _hit(row, dated, last_date)
                last_date, after = hit.date, hit.cursor
                yield hit
            if len(page) < size:
                return
            size = max(size, PAGE_SIZE)

    def _after(self, cursor: str) -> Expression:
        id, date = self._columns.id, self._columns.date_done
        when, _, number = cursor.rpartition("_")
        refusal = FilterError("after", f"{cursor!r} is no place in a list of tasks.")
        if not re.fullmatch(r"-?\d{1,18}", number):
            raise refusal
        last_id = int(number)
        if when == _UNDATED:
            return id < last_id
        if when == _UNREADABLE:  # so the database must compare it where it is
            stored = self._stored("date_done", last_id)
            is_tied = self._dialect.equals_stored_date(date, stored)
            return (date < stored.scalar_subquery()) | (is_tied & (id < last_id))
        try:
            last_date = datetime.fromisoformat(when).replace(tzinfo=None)
        except ValueError:
            raise refusal from None
        # SQLite compares text, and a date in another spelling could sort before itself.
        return (date <= last_date) & ((date < last_date) | (id < last_id)) & (id != last_id)

    def _stored(self, column: str, row_id: int) -> "sa.Select[Any]":
        other = self._columns.id.table.alias().c
        return sa.select(other[column]).where(other.id == row_id)

    def _read(
        self,
        columns: list[Expression],
        where: Expression,
        order: Collection[Expression] = (),
        limit: int | None = None,
    ) -> list[Row]:
        database = self._store.database
        return self._retry(lambda: corrupt_rows.read(database, columns, where, order, limit))


def _searched_name(filters: Filters) -> str | None:
    """The exception's bare name in lower case. Databases disagree on that of other alphabets."""
    if filters.error is None:
        return None
    name = searched_as(filters.error).lower()
    return name if name.isascii() else None


def _like(column: Expression, pattern: str) -> Expression:
    return column.like(re.sub(r"[/%_]", r"/\g<0>", pattern).replace("*", "%"), escape="/")


def _hit(row: Row, dated: bool, last_date: datetime) -> Hit:
    """Takes out of `row` what was selected beside its columns."""
    extras = cast(dict[str, int], row)
    if omitted := {name: size for name in _VALUES if (size := extras.pop(f"size of {name}", 0))}:
        row["omitted"] = omitted
    date = row.get("date_done") or last_date
    return Hit(dated, date.replace(tzinfo=None), extras.pop("id"), row)
