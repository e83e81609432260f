"""The figures that a monitoring system asks for. One that is not known in time is left out."""

import itertools
import logging
import threading
from collections import defaultdict
from collections.abc import Collection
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
from ..results.sums import Runs, Totals
from ..services import Services
from .access import knows_settings, readable, sums_of
from .cached_query import CachedQuery
from .cleanup import overdue
from .groups import has_chord_tables, open_chords
from .health import ids_used
from .overview import Unfinished

logger = logging.getLogger(__name__)

T = TypeVar("T")
RunsByTaskAndState = dict[tuple[str, ...], Runs]

RECENT_SECONDS = 300
# For each of six queries, which stays within Prometheus's default timeout of 10 seconds.
_WAIT_SECONDS = 0.75
_SLOW_CHANGING_SECONDS = 60
# Beat cleans up once a day, so a row that expired longer ago than that has been missed.
_OVERDUE_SECONDS = 86_400
_MAX_COUNTED_ROWS = 100_000
_MAX_NAMES = 100
_MAX_NAME_CHARACTERS = 200
_OTHER_NAMES = "(other)"


class Chords(NamedTuple):
    """How many chords are open, and for how long the oldest has been."""

    open: int
    oldest_age_seconds: float


class Expired(NamedTuple):
    """How many rows wait for cleanup, and how many of those it should have deleted by now."""

    rows: int
    overdue: int
    capped: bool


@dataclass(frozen=True)
class Measurements:
    """The figures of one scrape."""

    recent: RunsByTaskAndState | None
    unfinished: RunsByTaskAndState | None
    chords: Chords | None
    expired: Expired | None
    table_bytes: dict[str, int] | None
    ids_left: dict[str, float] | None


class Meter:
    """Takes the measurements, and remembers the slow ones and the task names between scrapes."""

    def __init__(self, services: Services, unfinished: CachedQuery[Unfinished]) -> None:
        self._services = services
        self._names = {""}
        self._names_lock = threading.Lock()
        self._unfinished = unfinished
        self._recent = CachedQuery(partial(_recent, services))
        self._chords = CachedQuery(partial(_chords, services))
        self._expired = CachedQuery(partial(_expired, services), _SLOW_CHANGING_SECONDS)
        self._bytes = CachedQuery(partial(_table_bytes, services), _SLOW_CHANGING_SECONDS)
        self._ids = CachedQuery(partial(_ids_left, services), _SLOW_CHANGING_SECONDS)

    def measure(self) -> Measurements:
        recent = unfinished = None
        if sums_of(self._services).is_affordable():
            if (totals := _if_known(self._recent)) is not None:
                recent = self._series(totals, states.READY_STATES)
            if (found := _if_known(self._unfinished)) is not None:
                unfinished = self._series(found.totals, (states.RETRY, states.STARTED))
        return Measurements(
            recent=recent,
            unfinished=unfinished,
            chords=_if_known(self._chords),
            expired=_if_known(self._expired),
            table_bytes=_if_known(self._bytes),
            ids_left=_if_known(self._ids),
        )

    def _series(self, totals: Totals, always: Collection[str]) -> RunsByTaskAndState:
        """Each known task has a series for the states in `always`, so that it can fall to zero."""
        runs: RunsByTaskAndState = defaultdict(Runs)
        with self._names_lock:
            for key, counted in totals.items():
                runs[self._label(key.name), str(key.state)] += counted
            for labels in itertools.product(self._names, always):
                runs.setdefault(labels, Runs())
        return dict(runs)

    def _label(self, name: str | None) -> str:
        """Anyone who can send a message can make up names, so only the first ones get a series."""
        label = (name or "")[:_MAX_NAME_CHARACTERS]
        if len(self._names) <= _MAX_NAMES or label in self._services.app.tasks:
            self._names.add(label)
        return label if label in self._names else _OTHER_NAMES


def count_chords(services: Services) -> int:
    store = readable(services)
    return ChordStore(store).total() if has_chord_tables(store) else 0


def _if_known(query: CachedQuery[T]) -> T | None:
    try:
        return query.get(_WAIT_SECONDS)
    except (OSError, SQLAlchemyError, BackendError, ImproperlyConfigured) as error:
        logger.info("A metric is left out: %s", describe(error))
        return None


def _recent(services: Services) -> Totals:
    since = utcnow() - timedelta(seconds=RECENT_SECONDS)
    return sums_of(services).totals(states.READY_STATES, [since])


def _chords(services: Services) -> Chords:
    if not (oldest := open_chords(services, limit=1)):
        return Chords(0, 0)
    age = (utcnow() - oldest[0].date_created).total_seconds()
    return Chords(count_chords(services), max(age, 0))


def _expired(services: Services) -> Expired | None:
    if not (knows_settings(services.app) and readable(services).layout.usable):
        return None
    rows = overdue(services, _MAX_COUNTED_ROWS)
    missed = overdue(services, _MAX_COUNTED_ROWS, grace=_OVERDUE_SECONDS) if rows else 0
    return Expired(rows, missed, capped=rows >= _MAX_COUNTED_ROWS)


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
