"""The figures that a monitoring system asks for. One that is not known in time is left out."""

import itertools
import logging
import threading
from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import NamedTuple, TypeVar

from celery import states
from celery.exceptions import BackendError, ImproperlyConfigured
from sqlalchemy.exc import SQLAlchemyError

from ..chords.store import ChordStore
from ..config import urls
from ..errors import describe
from ..models import utcnow
from ..results.sums import Runs, Sums
from ..services import Services
from .access import knows_settings, readable, search_of
from .cleanup import overdue
from .groups import has_chord_tables, open_chords
from .health import ids_used
from .latest import Latest
from .tally import Tally, periods

logger = logging.getLogger(__name__)

T = TypeVar("T")

_RECENT = timedelta(seconds=10), 30
_MOST_EXPIRED = 100_000
_MOST_NAMES, _LONGEST_NAME, _OTHER = 100, 200, "(other)"


class Recent(NamedTuple):
    seconds: float
    runs: dict[tuple[str, ...], Runs]  # by task and state


class Chords(NamedTuple):
    open: int
    oldest_age: float


class Expired(NamedTuple):
    rows: int
    capped: bool


@dataclass(frozen=True)
class Measurements:
    recent: Recent | None
    chords: Chords | None
    expired: Expired | None
    table_bytes: dict[str, int] | None
    ids_left: dict[str, float] | None


class Meter:
    """Remembers what it has counted, so keep it."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._tallies = {state: Tally(state) for state in sorted(states.READY_STATES)}
        self._names = {""}
        self._lock = threading.Lock()
        self._chords = Latest(partial(_chords, services))
        self._expired = Latest(partial(_expired, services), keep=60)
        self._bytes = Latest(partial(_table_bytes, services), keep=60)
        self._ids = Latest(partial(_ids_left, services), keep=60)

    def measure(self, deadline: float) -> Measurements:
        for slow in (self._expired, self._bytes, self._ids):
            slow.start()
        return Measurements(
            chords=_if_known(self._chords, deadline),
            recent=self._recent(deadline),
            expired=_if_known(self._expired, deadline),
            table_bytes=_if_known(self._bytes, deadline),
            ids_left=_if_known(self._ids, deadline),
        )

    def _recent(self, deadline: float) -> Recent | None:
        sums, starts = Sums(readable(self._services), search_of(self._services)), periods(*_RECENT)
        if not sums.is_affordable():
            return None
        counts = {
            state: each.count(sums, starts, deadline) for state, each in self._tallies.items()
        }
        if any(each.since for each in counts.values()):
            return None
        runs: dict[tuple[str, ...], Runs] = defaultdict(Runs)
        with self._lock:
            for state, counted in counts.items():
                for cell, each in counted.cells.items():
                    runs[self._label(cell.name), state] += each
            # A series that fell to nothing says so, rather than vanishing.
            for labels in itertools.product(self._names, counts):
                runs.setdefault(labels, Runs())
        return Recent((utcnow() - starts[0]).total_seconds(), dict(runs))

    def _label(self, name: str | None) -> str:
        """Anyone who can send a message can make up names, so only the first ones get a series."""
        label = (name or "")[:_LONGEST_NAME]
        if len(self._names) <= _MOST_NAMES or label in self._services.app.tasks:
            self._names.add(label)
        return label if label in self._names else _OTHER


def count_chords(services: Services) -> int:
    store = readable(services)
    return ChordStore(store).total() if has_chord_tables(store) else 0


def _if_known(latest: Latest[T], deadline: float) -> T | None:
    try:
        return latest.get(deadline)
    except (OSError, SQLAlchemyError, BackendError, ImproperlyConfigured) as error:
        logger.info("A metric is left out: %s", describe(error))
        return None


def _chords(services: Services) -> Chords:
    if not (oldest := open_chords(services, limit=1)):
        return Chords(0, 0)
    age = (utcnow() - oldest[0].date_created).total_seconds()
    return Chords(count_chords(services), max(age, 0))


def _expired(services: Services) -> Expired | None:
    if not (knows_settings(services.app) and readable(services).layout.usable):
        return None
    rows = overdue(services, _MOST_EXPIRED)
    return Expired(rows, rows >= _MOST_EXPIRED)


def _table_bytes(services: Services) -> dict[str, int]:
    # SQLite would read a whole table to measure it, and hold up writers meanwhile.
    if file := urls.sqlite_file(services.database.engine.url):
        return {"(file)": file.stat().st_size}
    measure, store = services.database.dialect.admin.table_bytes, services.store
    sizes = {
        str(rows.ref): services.database.run(partial(measure, table=rows.table))
        for rows in (store.tasks, store.groups)
    }
    return {table: size for table, size in sizes.items() if size is not None}


def _ids_left(services: Services) -> dict[str, float]:
    return {str(table): max(0.0, 1 - used) for table, used in ids_used(services).items()}
