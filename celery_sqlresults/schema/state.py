"""Remembers what state the tables are in, and mends what is light."""

import logging
import random
import threading
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sqlalchemy as sa
from celery.utils.time import get_exponential_backoff_interval
from sqlalchemy import exc

from ..config.names import Names, TableRef
from ..db.database import Database
from ..db.dialects import Dialect, ErrorKind, dialect_for
from ..errors import MIGRATE, SchemaError, describe
from ..models import Task, TaskExtended
from ..runtime.background import BackgroundLoop
from ..runtime.forks import this_process
from .inspector import SchemaInspector
from .layout import Layout
from .quiet import quiet_alembic
from .revisions import LIGHT

if TYPE_CHECKING:
    from .migrator import Migrator

__all__ = ["Layout", "Schema", "forget_layouts", "is_contention"]

logger = logging.getLogger(__name__)

_PREPARE_RETRIES = 12
_LONGEST_PAUSE = 30.0
# After this many looks in a row that found nothing, there is one a second at most.
_FREE_LOOKS = 20
# How soon a process notices a migration that has made none of its statements fail.
_LOOK_AGAIN = 30.0


@dataclass
class _Memory:
    layout: Layout | None = None


# Not per process: a forked child has no need to ask again.
_memories: dict[Hashable, _Memory] = {}


def forget_layouts() -> None:
    """Look at all tables again before their next use."""
    for memory in list(_memories.values()):
        memory.layout = None


def _extra_columns(model: type[Task]) -> tuple[str, ...]:
    """What a subclass of the models adds."""
    return tuple(key for key in model._columns if key not in TaskExtended._columns)


def is_contention(dialect: Dialect, error: Exception | None) -> bool:
    if isinstance(error, exc.DBAPIError):
        return dialect.classify(error) is ErrorKind.CONTENDED
    return isinstance(error, exc.TimeoutError)


class Schema:
    """`engine` autocommits. Schemas with one `key` are in one database."""

    @classmethod
    def shared(cls, database: Database, names: Names, model: type[Task]) -> "Schema":
        return this_process().shared(
            (cls, database, names, _extra_columns(model)),
            lambda: cls(database.engine, database.key, names, model),
        )

    def __init__(self, engine: sa.Engine, key: Hashable, names: Names, model: type[Task]) -> None:
        self.names = names
        self.extra_columns = [model._columns[key] for key in _extra_columns(model)]
        self._inspector = SchemaInspector(names, self.extra_columns)
        self.own = self._inspector.own
        self._engine = engine
        self._dialect = dialect_for(engine.dialect.name)
        self._memory = _memories.setdefault((key, names, _extra_columns(model)), _Memory())
        self._lock = threading.RLock()
        self._retrier = BackgroundLoop("schema", self._try_columns_again)
        self._pause = 0.5
        self._unchanged_checks, self._last_look = 0, time.monotonic()
        self._looker = BackgroundLoop("schema", self._look_again)

    @property
    def known(self) -> Layout | None:
        return self._memory.layout

    def layout(self, auto_migrate: bool) -> Layout:
        """The state of the tables, which are first made usable if they are not."""
        layout = self.known
        if layout is None or (auto_migrate and layout.missing):
            with self._lock:
                if (layout := self.known) is None or (auto_migrate and layout.missing):
                    layout = self._remember(self._prepare(auto_migrate, read_version=True))
        if layout.absent and auto_migrate:
            self._retrier.start()
        elif not layout.is_final and time.monotonic() - self._last_look > _LOOK_AGAIN:
            self._last_look = time.monotonic()
            self._looker.start()
        return layout

    def recheck(self, auto_migrate: bool) -> bool:
        """After a statement has failed: look again, mend, and say whether anything had changed.

        False proves little, since another process may have done the mending a moment ago.
        """
        before = self.known
        with self._lock:
            if self.known is not None and self.known is not before:
                return True
            since = time.monotonic() - self._last_look
            if self._unchanged_checks >= _FREE_LOOKS and since < 1:
                return False
            with self._engine.connect() as connection:
                found = self.inspect(connection)
            changed = not found.matches(before)
            if changed or found.missing:
                self._remember(self._prepare(auto_migrate))
                changed = True
            self._unchanged_checks = 0 if changed or since > 10 else self._unchanged_checks + 1
            self._last_look = time.monotonic()
            return changed

    def accept_as_found(self) -> Layout:
        """For reading: have statements fit the tables as they are, even if only `db+` used them."""
        with self._engine.connect() as connection:
            return self._remember(self.inspect(connection))

    def _remember(self, layout: Layout) -> Layout:
        # An equal layout stays the same object, since statements are built once for each.
        if (known := self.known) is None or not layout.matches(known):
            known = self._memory.layout = layout
        return known

    def inspect(self, connection: sa.Connection) -> Layout:
        """The state of the tables now, by the catalog. SchemaError if one is someone else's."""
        return self._inspector.reflect(connection)

    def describe_missing(self, layout: Layout) -> str:
        if not layout.light:
            tables = ", ".join(sorted(name for _, name in self.names.tables()))
            return f"The backend's tables ({tables}) are not all set up"
        lacks = [f"The database lacks {', '.join(layout.missing)}"] if layout.missing else []
        lacks += [
            f"{ref} lacks {', '.join(sorted(columns))}"
            for ref in self.names.refs
            if (columns := layout.lacks(ref.kind))
        ]
        return "; ".join(lacks) or f"The revision {LIGHT[-1]} is not recorded"

    def ids_behind(self, connection: sa.Connection, ref: TableRef) -> int:
        """How many ids must be drawn before none can clash. Finding out may use one up."""
        layout = self.known or self.inspect(connection)
        return self._dialect.admin.ids_behind(connection, ref, ref.kind in layout.sequenced)

    def catch_up_ids(self, connection: sa.Connection, ref: TableRef) -> None:
        """Move a table's source of ids past the ids that it holds. `connection` autocommits."""
        layout = self.known or self.inspect(connection)
        sequenced = ref.kind in layout.sequenced
        if self._dialect.admin.catch_up(connection, ref, sequenced):
            logger.warning("The id sequence of %s was behind its rows, and was moved on.", ref)

    def migrator(self, connection: sa.Connection) -> "Migrator":
        # Imported here: most processes never need Alembic, which is slow to load.
        with quiet_alembic():
            from .migrator import Migrator
        return Migrator(connection, self.names, self.extra_columns)

    def _prepare(self, auto_migrate: bool, *, read_version: bool = False) -> Layout:
        """Apply the light changes, with back-off: other processes may be at the same work."""
        retries, trouble = 0, None
        while True:
            with self._engine.connect() as connection:
                reflect = (
                    self._inspector.read_version
                    if read_version and not retries
                    else self._inspector.reflect
                )
                layout = reflect(connection)
                is_whole = layout.light >= LIGHT[-1] and not layout.absent
                if layout.usable and (is_whole or not auto_migrate):
                    return layout
                if not auto_migrate:
                    raise SchemaError(
                        f"{self.describe_missing(layout)}. Run {MIGRATE}, or apply what it prints "
                        "with --sql. Workers and clients do this only with database_auto_migrate."
                    )
                if trouble is not None and self._can_do_without(layout, trouble, retries):
                    return layout
                if retries > _PREPARE_RETRIES:
                    if trouble is not None and is_contention(self._dialect, trouble):
                        raise trouble  # for the caller to try again
                    cause = describe(trouble) if trouble else "it had no effect"
                    raise SchemaError(
                        f"{self.describe_missing(layout)}, and changing that failed: "
                        f"{cause}. Run {MIGRATE} as a user who may."
                    ) from trouble
                trouble = self._migrate(connection)
            retries += 1
            if trouble is not None:
                time.sleep(get_exponential_backoff_interval(10, retries, 500, True) / 1000)

    def _can_do_without(self, layout: Layout, trouble: Exception, retries: int) -> bool:
        """Whether to carry on with the columns that there are."""
        statement = str(getattr(trouble, "statement", ""))
        # Either the table cannot be altered now, or a crowd of other processes is finding that out.
        is_final = "ALTER TABLE" in statement or "LOCK TABLE" in statement or retries > 2
        is_busy = is_contention(self._dialect, trouble)
        if not (is_final and layout.light and not layout.missing and (is_busy or layout.usable)):
            return False
        if layout.absent and not layout.matches(self.known):
            logger.warning(
                "%s, and cannot be altered now (%s). Results are stored without those columns "
                "until it can be.",
                self.describe_missing(layout),
                describe(trouble),
            )
        return True

    def _migrate(self, connection: sa.Connection) -> Exception | None:
        with quiet_alembic():
            from .migrator import RETRYABLE
        try:
            self.migrator(connection).start_up()
        except RETRYABLE as error:
            return error
        return None

    def _look_again(self) -> None:
        known = self.known
        reflect = (
            self._inspector.reflect
            if known is None or known.absent
            else self._inspector.read_version
        )
        try:
            with self._engine.connect() as connection:
                layout = reflect(connection)
        except (exc.SQLAlchemyError, SchemaError) as error:
            logger.debug("Could not look at the tables: %s", describe(error))
            return
        if layout.usable and self.known is known:
            self._remember(layout)

    def _try_columns_again(self) -> float | None:
        # Each try holds up writers for a moment, so they grow rare.
        self._pause = min(self._pause * 2, _LONGEST_PAUSE)
        time.sleep(random.uniform(self._pause / 2, self._pause))
        try:
            layout = self._remember(self._prepare(auto_migrate=True))
        except (exc.SQLAlchemyError, SchemaError) as error:
            logger.debug("The missing columns must wait: %s", describe(error))
            return None  # until the tables are next used
        return 0 if layout.absent and not layout.usable else None
