"""Reads the tables of django-celery-results, without Django."""

import ast
import base64
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timezone, tzinfo
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from celery.exceptions import ImproperlyConfigured

from ...config import urls
from ...encoding import Codec, pickles
from ...errors import UNREADABLE
from ...services import Services
from ..access import require_file
from .entries import BATCH_ROWS, Entry, SourceGroup, SourceTask, in_utc

_TASK_TABLE = "django_celery_results_taskresult"
_GROUP_TABLE = "django_celery_results_groupresult"
_MAX_REPR_LENGTH = 100_000

_Row = Mapping[str, Any]


class DjangoSource:
    """The tables at `url`, or else in the backend's own database."""

    def __init__(self, services: Services, codec: Codec, url: str | None, zone: str | None) -> None:
        self._services = services
        self._codec = codec
        self._zone = _time_zone(zone)
        self._engine = None if url is None else _engine_for(url)

    def batches(self) -> Iterator[list[Entry]]:
        tasks, groups = self._table(_TASK_TABLE), self._table(_GROUP_TABLE)
        if tasks is None:
            raise ImproperlyConfigured(
                f"This database has no table {_TASK_TABLE}. "
                "Give Django's database with --source-url."
            )
        for rows in self._pages(tasks):
            yield [Entry(row["task_id"], partial(self._task, row)) for row in rows]
        if groups is not None:  # django-celery-results has had it since 2.1
            for rows in self._pages(groups):
                yield [Entry(row["group_id"], partial(self._group, row)) for row in rows]

    def close(self) -> None:
        if self._engine:
            self._engine.dispose()

    def _read(self, work: Callable[[sa.Connection], Sequence[_Row]]) -> Sequence[_Row]:
        if self._engine is None:
            require_file(self._services)
            return self._services.retrier.run(lambda: self._services.database.run(work))
        try:
            with self._engine.connect() as connection:
                return work(connection)
        except sa.exc.DBAPIError as error:
            raise ConnectionError(f"The source cannot be read: {error.orig}") from error

    def _table(self, name: str) -> sa.TableClause | None:
        def columns(connection: sa.Connection) -> Sequence[_Row]:
            inspector = sa.inspect(connection)
            return inspector.get_columns(name) if inspector.has_table(name) else ()

        # Untyped, so that a value which SQLAlchemy would choke on spoils only its own row.
        names = [each["name"] for each in self._read(columns)]
        return sa.table(name, *map(sa.column, names)) if names else None

    def _pages(self, table: sa.TableClause) -> Iterator[Sequence[_Row]]:
        """One query a page, so that no transaction stays open on the source."""

        def fetch(query: sa.Executable, connection: sa.Connection) -> Sequence[_Row]:
            return [dict(row) for row in connection.execute(query).mappings()]

        first = query = sa.select(table).order_by(table.c.id).limit(BATCH_ROWS)
        while rows := self._read(partial(fetch, query)):
            yield rows
            query = first.where(table.c.id > rows[-1]["id"])

    def _task(self, row: _Row) -> SourceTask:
        meta = dict(self._decoded(row, "meta") or {})
        children = meta.pop("children", None)
        if periodic := row.get("periodic_task_name"):
            meta["periodic_task_name"] = periodic
        request = {"task": row.get("task_name"), "hostname": row.get("worker")}
        descriptions = {}
        for name, kinds in (("args", (tuple, list)), ("kwargs", (dict,))):
            try:
                value = self._decoded(row, f"task_{name}")
            except (*UNREADABLE, ValueError):  # its older versions stored the repr as it was
                value = row[f"task_{name}"]
            if isinstance(value, str):
                descriptions[name], value = value, _evaluated(value)
            request[name] = value if isinstance(value, kinds) else None
        date, created, started = (
            in_utc(row.get(f"date_{name}"), self._zone) for name in ("done", "created", "started")
        )
        return SourceTask(
            state=row["status"],
            result=self._decoded(row, "result"),
            traceback=row["traceback"],
            children=children,
            request=request,
            date=date,
            date_created=created,
            date_started=started,
            stamps=meta,
            descriptions=descriptions,
        )

    def _group(self, row: _Row) -> SourceGroup:
        return SourceGroup(self._decoded(row, "result"), in_utc(row["date_done"], self._zone))

    def _decoded(self, row: _Row, column: str) -> Any:
        if not (text := row.get(column)):
            return None
        payload = base64.b64decode(text) if row["content_encoding"] == "binary" else text.encode()
        # Unlabelled, a pickle of plain data opens even for an app that does not accept pickle.
        is_pickle = row["content_type"] == pickles.CONTENT_TYPE
        return self._codec.loads(payload, None if is_pickle else row["content_type"])


def _evaluated(text: str) -> object:
    """The value that a repr spells, unless Celery cut it short or it holds other objects."""
    if "..." in text or len(text) > _MAX_REPR_LENGTH:
        return None
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return None


def _time_zone(name: str | None) -> tzinfo:
    """The zone of naive times. Without USE_TZ, Django writes local time to some databases."""
    django = getattr(sys.modules.get("django.conf"), "settings", None)
    if name is None and django is not None and django.configured and not django.USE_TZ:
        name = django.TIME_ZONE
    try:
        return timezone.utc if name is None or name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone, such as Europe/Paris.") from None


def _engine_for(text: str) -> sa.Engine:
    try:
        url = urls.resolve(urls.tidy(text))
    except ImproperlyConfigured as error:
        message = str(error).replace("result backend's", "source's").replace("sqlresults+", "")
        raise ImproperlyConfigured(message) from None
    if (file := urls.sqlite_file(url)) and not file.is_file():  # connecting would create it
        raise ImproperlyConfigured(f"The source's SQLite file {file} does not exist.")
    return sa.create_engine(url, hide_parameters=True, pool_pre_ping=True)
