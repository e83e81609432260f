"""Finding tasks by what is stored about them. SQL rules rows out, and Python has the last word."""

import heapq
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple, cast

import sqlalchemy as sa
from celery import states
from celery.exceptions import ImproperlyConfigured

from ..db.dialects.generic import Expression
from ..db.retry import RetryFunction
from ..encoding.metas import Row, checksum, provenance
from ..models import utcnow
from . import corrupt_rows
from .filters import FilterError, Filters, fits
from .requests import searched_as
from .store import Store

PAGE_SIZE = 200
_BARE_PAGE_SIZE = 1000  # of rows that are fetched without their values

ToMeta = Callable[[Any], Mapping[str, Any]]

_LABELS = ("name", "worker", "queue")
_VALUES = ("result", "traceback", "children", "args", "kwargs", "stamps")
# What it takes to tell a value's content type.
_PROVENANCE = ("status", "result", "content_type", "checksum", "date_written")


class NotStoredError(FilterError, ImproperlyConfigured):  # type: ignore[misc]
    """A filter on what only `result_extended` keeps."""


class Hit(NamedTuple):
    """A row and its place in the order. It is dated even if its date cannot be read."""

    dated: bool
    date: datetime
    id: int
    row: Row
    omitted: dict[str, int]  # the sizes of the values that were too large to fetch

    @property
    def cursor(self) -> str:
        known = self.date.isoformat() if "date_done" in self.row else "unreadable"
        return f"{known if self.dated else 'undated'}_{self.id}"


def find(
    store: Store,
    retry: RetryFunction,
    meta: ToMeta,
    extended: bool,
    limit: int | None,
    **filters: Any,
) -> Iterator[dict[str, Any]]:
    """The backend's `search`."""
    if limit is not None and limit < 0:
        raise ValueError(f"limit must be zero or more, not {limit}.")
    hits = Search(store, retry, meta, extended).hits(Filters.of(**filters), first=limit)
    return (
        {**meta(hit.row), "date_written": hit.row.get("date_done")}
        for hit in itertools.islice(hits, limit)
    )


class Search:
    def __init__(self, store: Store, retry: RetryFunction, meta: ToMeta, extended: bool) -> None:
        self._database, self._dialect = store.database, store.database.dialect
        self._columns = retry(lambda: store.tasks).table.c
        self._retry = retry
        self._meta = meta
        self._extended = extended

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
        for field in (*_LABELS, "arg"):
            if not self._extended and getattr(filters, field) is not None:
                message = "A task's name, worker, queue and arguments are stored only with "
                raise NotStoredError(field, message + "result_extended = True.")
        if after is not None:
            self._beyond(after)  # refuses a bad one now
        columns = self._selection(filters, largest, only)
        where = sa.and_(sa.true() if where is None else where, *self._conditions(filters))
        wanted = filters.states(self.states)
        if filters.error is not None:
            wanted = states.EXCEPTION_STATES & (states.ALL_STATES if wanted is None else wanted)
        # One walk along the index for each state, since no index is in date order across states.
        status = self._columns.status
        walks = [where] if wanted is None else [where & self._is(status, each) for each in wanted]
        sections = (True,) if filters.since or filters.until else (True, False)
        size = min(first or PAGE_SIZE, PAGE_SIZE if only is None else _BARE_PAGE_SIZE)
        merged = heapq.merge(
            *(self._walk(columns, each, sections, after, size) for each in walks),
            key=lambda hit: hit[:3],
            reverse=True,
        )
        return (hit for hit in merged if self._matches(filters, hit.row))

    def by_id(self, task_id: str, largest: int | None = None) -> Hit | None:
        columns = self._selection(Filters(), largest, None)
        rows = self._read(columns, self._is(self._columns.task_id, task_id))
        return next((_hit(row, True, datetime.max) for row in rows), None)

    def states(self) -> Iterator[str]:
        """Every state in use, found by hopping along the index."""
        status = self._columns.status
        after: Expression = status.is_not(None)
        while found := self._read([status], after, [status], 1):
            yield (state := found[0]["status"])
            if found[0].get("damaged"):
                return
            after = status > state

    def decoded(self, row: Row, payload: bytes | None) -> object:
        """One of a row's values just as it was stored, or the error that says why not."""
        now = utcnow()
        stand_in: Row = {"task_id": row.get("task_id", ""), "status": "", "result": payload}
        stand_in |= {"date_done": now, "date_written": now, "checksum": checksum("", payload)}
        meta = self._meta({**stand_in, "content_type": provenance(row)[0]})
        return None if meta.get("unreadable") is True else meta["result"]

    def is_described(self) -> Expression:
        """Whether exc_type and kwargs_digest are of the row's last write."""
        columns = self._columns
        if "date_described" not in columns or "exc_type" not in columns:
            return sa.false()
        ours = self._dialect.same_instant(columns.date_done, columns.date_written)
        return (columns.date_described == columns.date_written) & ours

    def _read(
        self,
        columns: list[Expression],
        where: Expression,
        order: Collection[Expression] = (),
        limit: int | None = None,
    ) -> list[Row]:
        return self._retry(lambda: corrupt_rows.read(self._database, columns, where, order, limit))

    def _selection(
        self, filters: Filters, largest: int | None, only: Collection[str] | None
    ) -> list[Expression]:
        compared = {*(("result",) if filters.error else ()), *(("kwargs",) if filters.arg else ())}
        needed = {"id", "task_id", "status", "date_done", *_LABELS, *compared}
        needed |= {*(self._columns.keys() if only is None else only), *_PROVENANCE * bool(compared)}
        selection: list[Expression] = []
        for column in (column for column in self._columns if column.key in needed):
            if largest is not None and column.key in set(_VALUES) - compared:
                size = sa.func.length(column)
                selection += [sa.case((size <= largest, column)).label(column.key)]
                selection += [sa.case((size > largest, size)).label(f"size of {column.key}")]
            else:
                selection.append(column)
        return selection

    def _walk(
        self,
        columns: list[Expression],
        where: Expression,
        sections: tuple[bool, ...],
        after: str | None,
        size: int,
    ) -> Iterator[Hit]:
        id, date = self._columns.id, self._columns.date_done
        for dated in sections:
            if after and dated and after.startswith("undated"):
                continue
            section = where & (date.is_not(None) if dated else date.is_(None))
            cursor = after if after and dated != after.startswith("undated") else None
            order, last = [date.desc(), id.desc()] if dated else [id.desc()], datetime.max
            while True:
                beyond = section & self._beyond(cursor) if cursor else section
                page = self._read(columns, beyond, order, size)
                for row in page:
                    yield (hit := _hit(row, dated, last))
                    last = hit.date
                if len(page) < size:
                    break
                cursor, size = hit.cursor, max(size, PAGE_SIZE)

    def _beyond(self, cursor: str) -> Expression:
        id, date = self._columns.id, self._columns.date_done
        when, _, number = cursor.rpartition("_")
        try:
            if not re.fullmatch(r"-?\d{1,18}", number):
                raise ValueError(number)
            if when == "undated":
                return id < int(number)
            other = id.table.alias().c
            last = (
                sa.select(other.date_done).where(other.id == int(number)).scalar_subquery()
                if when == "unreadable"
                else datetime.fromisoformat(when).replace(tzinfo=None)
            )
        except ValueError:
            raise FilterError("after", f"{cursor!r} is no place in a list of tasks.") from None
        beyond = (date <= last) & ((date < last) | (id < int(number))) & (id != int(number))
        if when == "unreadable":  # MySQL compares nothing with a subquery's date of zeros
            as_text = sa.select(sa.cast(other.date_done, sa.Text)).where(other.id == int(number))
            is_zeros = as_text.scalar_subquery().like("0000-00-00%")
            beyond |= is_zeros & (date < datetime.min) & (id < int(number))
        return beyond

    def _is(self, column: Expression, text: str) -> Expression:
        return self._dialect.equals(column, text)

    def _conditions(self, filters: Filters) -> Iterator[Expression]:
        columns = self._columns
        if filters.since:
            yield columns.date_done >= filters.since
        if filters.until:
            yield columns.date_done < filters.until
        for field in _LABELS:
            if (text := getattr(filters, field)) is not None:
                if field not in columns:
                    yield sa.false()
                else:
                    yield (_like if "*" in text else self._is)(columns[field], text)
        if filters.error is not None and "exc_type" in columns:
            stored = sa.func.lower(sa.func.coalesce(columns.exc_type, "-"))
            if (name := searched_as(filters.error).lower()).isascii():
                yield self._unless_ruled_out(_like(stored, name))
        for argument in filters.arg or ():
            yield columns.kwargs.is_not(None) if "kwargs" in columns else sa.false()
            if "kwargs_digest" in columns:
                holds = (columns.kwargs_digest.like(f"%{each}%") for each in argument.tokens())
                yield self._unless_ruled_out(sa.or_(*holds))

    def _unless_ruled_out(self, may_match: Expression) -> Expression:
        return sa.case((~may_match & self.is_described(), 0), else_=1) == 1

    def _matches(self, filters: Filters, row: Row) -> bool:
        for field in _LABELS:  # LIKE ignores letter case on some databases
            pattern = getattr(filters, field)
            if pattern is not None and not fits(pattern, str(row.get(field))):
                return False
        if filters.error is not None and not filters.is_the_error(
            self.decoded(row, row.get("result"))
        ):
            return False
        kwargs = self.decoded(row, row.get("kwargs")) if filters.arg else None
        return all(argument.is_in(kwargs) for argument in filters.arg or ())


def _like(column: Expression, pattern: str) -> Expression:
    return column.like(re.sub(r"[/%_]", r"/\g<0>", pattern).replace("*", "%"), escape="/")


def _hit(row: Row, dated: bool, last: datetime) -> Hit:
    extras = cast(dict[str, int], row)
    omitted = {name: size for name in _VALUES if (size := extras.pop(f"size of {name}", 0))}
    if "result" in omitted and row.get("checksum") is not None:
        row["checksum"] = checksum(row["status"], None)  # so that the rest is still trusted
    return Hit(dated, row.get("date_done") or last, extras.pop("id"), row, omitted)
