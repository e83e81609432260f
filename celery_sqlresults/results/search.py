"""Finding tasks by what is stored about them, and summing them up."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

import sqlalchemy as sa

from ..db.dialects.generic import Expression
from ..db.retry import Persist
from ..encoding.codec import storable_text
from .store import Row, Store

PAGE_SIZE = 200


@dataclass(frozen=True)
class Filters:
    state: str | None = None
    name: str | None = None
    worker: str | None = None
    queue: str | None = None
    since: datetime | None = None
    until: datetime | None = None


class Search:
    def __init__(self, store: Store, persist: Persist) -> None:
        self._database = store.database
        self._rows = persist(lambda: store.tasks)
        self._columns = self._rows.table.c
        self._persist = persist

    def _fetch(self, query: Any) -> list[Any]:
        return self._persist(lambda: self._database.run(lambda c: list(c.execute(query))))

    def rows(self, filters: Filters, limit: int | None) -> Iterator[Row]:
        """Newest first, then the undated. No connection is held between pages."""
        id, date = self._columns.id, self._columns.date_done
        query = sa.select(*self._rows.columns, id).where(*self._conditions(filters))
        page_size = min(limit or PAGE_SIZE, PAGE_SIZE)
        query = query.limit(page_size)
        for dated in (True, False):
            section = query.where(date.is_not(None) if dated else date.is_(None))
            section = section.order_by(*[date.desc()] * dated, id.desc())
            page = self._fetch(section)
            while page:
                yield from map(self._rows.as_row, page)
                if len(page) < page_size:
                    break
                last = page[-1]
                beyond = id < last.id
                if dated:
                    beyond = (date <= last.date_done) & ((date < last.date_done) | beyond)
                page = self._fetch(section.where(beyond))

    def _conditions(self, filters: Filters) -> Iterator[Expression]:
        by_column = {
            "status": filters.state,
            "name": filters.name,
            "worker": filters.worker,
            "queue": filters.queue,
        }
        for name, value in by_column.items():
            if value is not None:
                yield self._database.dialect.equals(self._columns[name], storable_text(value))
        if filters.since:
            yield self._columns.date_done >= _utc(filters.since)
        if filters.until:
            yield self._columns.date_done < _utc(filters.until)

    def states(self) -> Iterator[str]:
        """Every state in use, found by hopping along the index."""
        status = self._columns.status
        query = sa.select(sa.func.min(status))
        state = self._fetch(query)[0][0]
        while state is not None:
            yield state
            state = self._fetch(query.where(status > state))[0][0]

    def totals(self) -> list[Any]:
        """For each task name and state: count, oldest date, and runs timed with their seconds."""
        columns, dialect = self._columns, self._database.dialect
        keys = [columns.status]
        name: Expression = sa.null()
        seconds: Expression = sa.null()
        if {"name", "date_started", "date_written"} <= set(columns.keys()):
            keys.append(name := columns.name)
            seconds = sa.case(
                (
                    dialect.same_instant(columns.date_done, columns.date_written),
                    dialect.seconds_between(columns.date_started, columns.date_written),
                )
            )
        seconds = sa.cast(seconds, sa.Numeric(18, 6, asdecimal=False))
        query = sa.select(
            name.label("name"),
            columns.status,
            sa.func.count().label("tasks"),
            sa.func.min(columns.date_done).label("oldest"),
            sa.func.count(seconds).label("timed"),
            sa.func.sum(seconds).label("seconds"),
            sa.func.max(seconds).label("longest"),
        )
        return self._fetch(query.group_by(*keys))


def _utc(moment: datetime) -> datetime:
    return moment.astimezone(timezone.utc).replace(tzinfo=None) if moment.tzinfo else moment
