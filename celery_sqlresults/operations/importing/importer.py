"""From a source's entries to rows, counting what becomes of each."""

import contextlib
import dataclasses
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import cast

from celery import Celery
from kombu.exceptions import EncodeError
from sqlalchemy import exc

from ...config import Settings
from ...config.values import trimmed
from ...db.dialects import ErrorKind
from ...encoding.codec import Codec, checked_key
from ...errors import MIGRATE, UNREADABLE, describe
from ...models import TaskExtended, TaskSet, utcnow
from ...results.expiry import Lifetimes
from ...services import Services
from ..access import services_for
from ..migration import passive_backend
from .entries import Entry, Source, SourceTask
from .from_django import DjangoSource
from .from_redis import SCHEMES, RedisSource
from .rows import Converter
from .target import Target, Values

DJANGO = "django-celery-results"

_MAX_TRANSACTION_BYTES = 4 * 2**20
_MAX_EXAMPLES = 10


@dataclasses.dataclass
class ImportReport:
    """Running totals. `unconverted` counts by reason, and `examples` gives a few ids' errors."""

    tasks: int = 0
    groups: int = 0
    kept: int = 0  # rows that were here already, and as new or a SUCCESS
    expired: int = 0  # of those copied, how many the next cleanup will delete
    details_lost: int = 0  # arguments and the like that result_serializer cannot store
    unconverted: Counter[str] = dataclasses.field(default_factory=Counter)
    examples: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def seen(self) -> int:
        return self.tasks + self.groups + self.kept + self.unconverted.total()

    def as_dict(self) -> dict[str, object]:
        return {**vars(self), "unconverted": dict(self.unconverted)}

    def refuse(self, id: object, reason: str, error: Exception) -> None:
        self.unconverted[reason] += 1
        if len(self.examples) < _MAX_EXAMPLES:
            self.examples[f"{id!s:.200}"] = f"{describe(error):.400}"


class Importer:
    """Copies one source. It is safe to run again, and beside running workers."""

    def __init__(self, services: Services, source: Source) -> None:
        self._services = services
        self._source = source
        self._report = ImportReport()
        self._lifetimes = Lifetimes.of(services.settings)
        # Before any read, so that whatever the source stores after a read is newer than this.
        self._started = utcnow()
        self._converter = Converter(
            services.app, services.settings, passive_backend(services.app), self._started
        )

    def run(self) -> ImportReport:
        return deque(self.copying(), maxlen=1)[0]

    def copying(self) -> Iterator[ImportReport]:
        """Copy everything, giving the running totals at the start and after each batch."""
        yield self._report
        targets = None
        with contextlib.closing(self._source):
            for entries in self._source.batches():
                targets = targets or self._targets()  # only once the source has answered
                tasks, groups = self._converted(entries)
                self._report.tasks += self._write(targets[0], tasks)
                self._report.groups += self._write(targets[1], groups)
                yield self._report

    def _targets(self) -> tuple[Target, Target]:
        """The tables are made if need be, as any first use of the backend makes them."""
        services = self._services
        may_migrate = Settings.read(services.app.conf).auto_migrate
        services.retrier.run(lambda: services.schema.layout(may_migrate))
        store = services.store
        return Target(store, store.tasks, TaskExtended), Target(store, store.groups, TaskSet)

    def _converted(self, entries: list[Entry]) -> tuple[list[Values], list[Values]]:
        tasks: dict[str, Values] = {}
        groups: dict[str, Values] = {}
        for id, decode in entries:
            try:
                key, found = checked_key(id), decode()
                if isinstance(found, SourceTask):
                    tasks[key] = self._converter.task_row(key, found)
                else:
                    groups[key] = self._converter.group_row(key, found)
            except EncodeError as error:
                self._report.refuse(id, "result_serializer cannot store them", error)
            except UNREADABLE as error:
                self._report.refuse(id, "they cannot be decoded", error)
            except (ValueError, TypeError, LookupError, OverflowError) as error:
                self._report.refuse(id, "their id, state or form is not valid", error)
        self._report.details_lost = self._converter.details_lost
        return list(tasks.values()), list(groups.values())

    def _write(self, target: Target, rows: Sequence[Values], key_retries: int = 2) -> int:
        """Write rows in one transaction or, failing that, in halves. Returns how many were."""
        if not rows:
            return 0
        if len(rows) == 1 or _size(rows) <= _MAX_TRANSACTION_BYTES:
            try:
                return self._write_together(target, rows, key_retries)
            except (exc.DBAPIError, UnicodeEncodeError) as error:
                if not self._is_caused_by_a_row(error):
                    raise
                if len(rows) == 1:
                    reason = f"the table cannot hold them, at least until {MIGRATE} has run"
                    self._report.refuse(rows[0][target.ref.key], reason, error)
                    return 0
        half = len(rows) // 2
        return self._write(target, rows[:half], 1) + self._write(target, rows[half:], 1)

    def _write_together(self, target: Target, rows: Sequence[Values], key_retries: int) -> int:
        database, retry = self._services.database, self._services.retrier.run
        write = partial(target.write, rows=rows)
        try:
            written = retry(lambda: database.run(write, transaction=True))
        except exc.IntegrityError:
            # A worker has just written one of them, or the table's ids are behind its rows.
            if not key_retries:
                raise
            catch_up = partial(self._services.schema.catch_up_ids, ref=target.ref)
            retry(lambda: database.run(catch_up))
            return self._write_together(target, rows, key_retries - 1)
        self._report.kept += len(rows) - len(written)
        self._report.expired += sum(map(self._has_expired, written))
        return len(written)

    def _is_caused_by_a_row(self, error: exc.DBAPIError | UnicodeEncodeError) -> bool:
        if isinstance(error, exc.IntegrityError | UnicodeEncodeError):
            return True
        return self._services.database.dialect.classify(error) is ErrorKind.TOO_LARGE

    def _has_expired(self, row: Values) -> bool:
        seconds = self._lifetimes.seconds_for(
            cast(str | None, row["status"]), cast(float | None, row.get("expires_after"))
        )
        age = self._started - cast(datetime, row["date_done"])
        return bool(seconds and age > timedelta(seconds=seconds))


def _size(rows: Sequence[Values]) -> int:
    return sum(len(each) for row in rows for each in row.values() if isinstance(each, bytes | str))


def open_source(
    services: Services, name: str, url: str | None, timezone: str | None, key_prefix: str | None
) -> Source:
    """The source that a user named. Raises ValueError if the options do not fit it."""
    settings = services.settings
    # JSON and msgpack hold nothing but data, and the source's app may have used either.
    codec = Codec(services.app, settings.serializer, [*(settings.accept or ()), "json", "msgpack"])
    name = re.sub(r"^\w+://", lambda scheme: scheme[0].lower(), trimmed(name))
    if name.lower().replace("_", "-") in (DJANGO, "django-db", "django"):
        if key_prefix is not None:
            raise ValueError("A key prefix is only for Redis.")
        return DjangoSource(services, codec, url, timezone)
    if not name.startswith(SCHEMES):  # not quoted, since it may be a URL with a password
        raise ValueError(
            f"The source must be {DJANGO} or a URL such as redis://host/0. "
            "The tables of db+ need no import."
        )
    if url is not None or timezone is not None:
        raise ValueError(f"A source URL and a time zone are only for {DJANGO}.")
    return RedisSource(services.app, codec, name, key_prefix)


def import_results(
    app: Celery,
    source: str,
    *,
    source_url: str | None = None,
    source_timezone: str | None = None,
    key_prefix: str | None = None,
) -> dict[str, object]:
    """Copy results and groups from "django-celery-results" or a Redis URL. Returns the counts."""
    services = services_for(app)
    opened = open_source(services, source, source_url, source_timezone, key_prefix)
    return Importer(services, opened).run().as_dict()
