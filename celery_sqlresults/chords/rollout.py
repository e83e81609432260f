"""The two stored facts that decide whether a new chord is polled, as on db+, or only counted."""

import contextlib
from datetime import datetime

import sqlalchemy as sa
from celery import Celery
from sqlalchemy import exc

from ..models import utcnow
from ..results import Store
from ..runtime import now
from ..schema.layout import ROLLOUT

POLLING_TASK = "celery.chord_unlock"
# The keyword argument by which a polling task shows that its chord has rows.
HAS_ROWS = "sqlresults"

# Kinds of row in the adoption table, beside ROLLOUT, which says that workers on db+ may exist.
COUNTING = "counting"  # since when workers of ours have been ending the chords
_HEARTBEAT_PREFIX = "w"  # an earlier release's workers keep such a row while they run

# How long a sender goes on not polling before it reads the facts again.
CACHE_SECONDS = 10.0


def has_own_polling_task(app: Celery) -> bool:
    """Whether the app has put a task of its own in the place of Celery's."""
    return type(app.tasks[POLLING_TASK]).__module__ != "celery.app.builtins"


class Rollout:
    """Reads and writes the facts. Each method makes one attempt."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._table = store.schema.own.adoption
        self._unpolled_until = 0.0

    def needs_polling(self) -> bool:
        """Whether a new chord's members might all run on workers that do not count them."""
        if now() < self._unpolled_until:
            return False
        kinds = self._dates()
        had_worker = COUNTING in kinds or any(kind.startswith(_HEARTBEAT_PREFIX) for kind in kinds)
        if ROLLOUT in kinds or not had_worker:
            return True
        self._unpolled_until = now() + CACHE_SECONDS
        return False

    def started(self) -> datetime | None:
        """When the rollout that is under way began."""
        return self._dates().get(ROLLOUT)

    def counting_since(self) -> datetime | None:
        """Since when only workers of ours are known to have served. None during a rollout."""
        dates = self._dates()
        return None if ROLLOUT in dates else dates.get(COUNTING)

    def note_worker(self, started: datetime) -> None:
        """On tables that held no result of db+, an earlier release's workers count as ours."""
        if COUNTING in self._dates():
            return
        columns = self._table.c
        query = sa.select(columns.date_adopted).where(columns.kind == "task", columns.last_id == 0)
        created = self._store.database.run(lambda connection: connection.scalar(query))
        self._record(COUNTING, created or started)

    def start(self) -> None:
        self._record(ROLLOUT, utcnow())
        self._unpolled_until = 0.0

    def end(self) -> None:
        kind = self._table.c.kind

        def end(connection: sa.Connection) -> None:
            if connection.execute(sa.delete(self._table).where(kind == ROLLOUT)).rowcount:
                counting = sa.update(self._table).where(kind == COUNTING)
                connection.execute(counting.values(date_adopted=utcnow()))

        self._store.database.run(end, transaction=True)

    def _dates(self) -> dict[str, datetime]:
        self._store.layout  # noqa: B018 - makes sure that the tables exist
        query = sa.select(self._table.c.kind, self._table.c.date_adopted)
        rows = self._store.database.run(lambda connection: connection.execute(query).all())
        return {row.kind: row.date_adopted for row in rows}

    def _record(self, kind: str, date: datetime) -> None:
        if kind in self._dates():
            return
        row = {"kind": kind, "date_adopted": date, "last_id": 0, "uses_sequence": False}
        with contextlib.suppress(exc.IntegrityError):  # another process was first
            self._store.database.run(lambda c: c.execute(sa.insert(self._table), row))
