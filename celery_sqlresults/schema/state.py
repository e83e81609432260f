"""Caches the tables' layout for a process, and applies light migrations when it needs them."""

import logging
import math
import random
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sqlalchemy as sa
from sqlalchemy import exc

from ..config.names import Names, TableRef
from ..db.database import Database
from ..db.dialects import Dialect, ErrorKind, dialect_for
from ..db.retry import RetryLimit, with_backoff
from ..errors import MIGRATE, SchemaError, describe
from ..models import Task, TaskExtended
from ..runtime import BackgroundLoop, Deadline, now, this_process
from .alembic_internals import quiet_alembic
from .layout import Layout, LayoutReader
from .revisions import LIGHT

if TYPE_CHECKING:
    from .migrator import Migrator

logger = logging.getLogger(__name__)

ONLY_ON_COORDINATOR = (
    "This server is a Citus worker node, and tables can be changed only through the coordinator. "
    "Run `celery sqlresults migrate --distribute` on the coordinator."
)

# Processes that start together race to migrate, and the losers retry. Their sleeps come to 4.2 s
# at most, besides each attempt's wait for a lock.
_MIGRATION_RETRIES = 12
_MIGRATION_SLEEP_MS = (10, 500)
# After this many failures to get the migration lock, a process starts without the new columns.
_LOCK_ATTEMPTS = 3
# It then tries to add them in the background. Each try holds up writers for a moment, so the
# pause between tries doubles from the first of these to the second.
_MIN_ALTER_PAUSE_SECONDS = 1.0
_MAX_ALTER_PAUSE_SECONDS = 30.0
# How soon a busy process notices a migration that has made none of its statements fail.
_REFRESH_SECONDS = 30.0
# A statement that keeps failing must not flood the catalog with queries. After this many rechecks
# that found no change there is one a second at most, until there has been none for a while.
_UNTHROTTLED_RECHECKS = 20
_THROTTLED_RECHECK_SECONDS = 1.0
_THROTTLE_RESET_SECONDS = 10.0


@dataclass
class _CachedLayout:
    """The last layout read from one set of tables."""

    layout: Layout | None = None


# Not in `this_process().shared`, so that a forked child inherits it and need not ask again.
_cache: dict[Hashable, _CachedLayout] = {}


def forget_layouts() -> None:
    """Make every Schema of this process read its layout again before its next use."""
    for cached in list(_cache.values()):
        cached.layout = None


def is_contention(dialect: Dialect, error: BaseException | None) -> bool:
    """Whether the error is a deadlock or a timeout on a lock."""
    if isinstance(error, exc.DBAPIError):
        return dialect.classify(error) is ErrorKind.CONTENDED
    return isinstance(error, exc.TimeoutError)


def _extra_columns(model: type[Task]) -> tuple[str, ...]:
    """The columns that a subclass of the models adds."""
    return tuple(key for key in model._columns if key not in TaskExtended._columns)


class _MigrationFailedError(Exception):
    """One attempt left light changes undone. Its cause is the database's error, if any."""


class Schema:
    """One set of tables. `engine` autocommits, and `key` identifies its database."""

    @classmethod
    def shared(cls, database: Database, names: Names, model: type[Task]) -> "Schema":
        return this_process().shared(
            (cls, database, names, _extra_columns(model)),
            lambda: cls(database.engine, database.key, names, model),
        )

    def __init__(self, engine: sa.Engine, key: Hashable, names: Names, model: type[Task]) -> None:
        self.names = names
        self._reader = LayoutReader(names, [model._columns[key] for key in _extra_columns(model)])
        self.own = self._reader.own
        self._engine = engine
        self._dialect = dialect_for(engine.dialect.name)
        self._cached = _cache.setdefault((key, names, _extra_columns(model)), _CachedLayout())
        self._lock = threading.RLock()
        self._checked_at = now()
        self._unchanged_rechecks = 0
        self._refresher = BackgroundLoop("schema", self._refresh)
        self._should_add_columns = False
        self._alter_pause_seconds = _MIN_ALTER_PAUSE_SECONDS

    @property
    def known(self) -> Layout | None:
        """The cached layout, without asking the database."""
        return self._cached.layout

    def layout(self, auto_migrate: bool) -> Layout:
        """The state of the tables, which are first made usable if they are not."""
        layout = self.known
        if layout is None or (auto_migrate and layout.missing):
            with self._lock:
                if (layout := self.known) is None or (auto_migrate and layout.missing):
                    found = self._read(self._reader.read_version)
                    layout = self._remember(self._make_usable(found, auto_migrate))
        if layout.absent and auto_migrate:
            self._should_add_columns = True
            self._refresher.start()
        elif not layout.is_final and now() - self._checked_at > _REFRESH_SECONDS:
            self._checked_at = now()
            self._refresher.start()
        return layout

    def recheck(self, auto_migrate: bool) -> None:
        """After a statement has failed: read the catalog again, and repair what is light."""
        before = self.known
        with self._lock:
            if self.known is not None and self.known is not before:
                return  # another thread has just done it
            idle_seconds = now() - self._checked_at
            is_throttled = self._unchanged_rechecks >= _UNTHROTTLED_RECHECKS
            if is_throttled and idle_seconds < _THROTTLED_RECHECK_SECONDS:
                return
            found = self._read(self.inspect)
            changed = found != before or bool(found.missing)
            if changed:
                self._remember(self._make_usable(found, auto_migrate))
            should_reset = changed or idle_seconds > _THROTTLE_RESET_SECONDS
            self._unchanged_rechecks = 0 if should_reset else self._unchanged_rechecks + 1
            self._checked_at = now()

    def accept_as_found(self) -> Layout:
        """For reading: have statements fit the tables as they are, even if only `db+` used them."""
        found = self._read(self.inspect)
        self._remember(found)
        return found

    def inspect(self, connection: sa.Connection) -> Layout:
        """The state of the tables now, by the catalog. SchemaError if one is someone else's."""
        return self._reader.reflect(connection)

    def has_index(self, ref: TableRef, *columns: str) -> bool:
        """Whether an index starts with these columns, even one built since the process started."""
        if self.known is not None and self.known.has_index(ref.kind, *columns):
            return True
        return self._read(self.inspect).has_index(ref.kind, *columns)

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
        if layout.distributed:  # each node has its own range of ids, and they need not be unique
            return 0
        return self._dialect.admin.ids_behind(connection, ref, ref.kind in layout.sequenced)

    def catch_up_ids(self, connection: sa.Connection, ref: TableRef) -> None:
        """Move a table's source of ids past the ids that it holds. `connection` autocommits."""
        layout = self.known or self.inspect(connection)
        if layout.distributed:  # the highest id may be in another node's range
            return
        if self._dialect.admin.catch_up_ids(connection, ref, ref.kind in layout.sequenced):
            logger.warning("The id sequence of %s was behind its rows, and was moved on.", ref)

    def migrator(self, connection: sa.Connection) -> "Migrator":
        # Imported here: most processes never need Alembic, which is slow to load.
        with quiet_alembic():
            from .migrator import Migrator
        return Migrator(connection, self.names, self._reader.extra_columns)

    def _read(self, read: Callable[[sa.Connection], Layout]) -> Layout:
        with self._engine.connect() as connection:
            return read(connection)

    def _remember(self, layout: Layout) -> Layout:
        # An equal layout stays the same object, since statements are built once for each object.
        if (known := self.known) is None or layout != known:
            known = self._cached.layout = layout
        return known

    def _make_usable(self, layout: Layout, auto_migrate: bool) -> Layout:
        """Apply the light changes that `layout` calls for, or raise if it needs them and cannot."""
        if layout.light_done or (layout.usable and not auto_migrate):
            return layout
        if layout.on_worker_node:
            problem = f"{self.describe_missing(layout)}. {ONLY_ON_COORDINATOR}"
            if not layout.usable:
                raise SchemaError(problem)
            if layout != self.known:
                logger.warning("%s", problem)
            return layout
        if not auto_migrate:
            raise SchemaError(
                f"{self.describe_missing(layout)}. Run {MIGRATE}, or apply what it prints "
                "with --sql. Workers and clients do this only with database_auto_migrate."
            )
        # A caller with a deadline has left this to another thread, which is to finish the job.
        return Deadline(math.inf).run(self._migrate_with_retries)

    def _migrate_with_retries(self) -> Layout:
        errors: list[Exception] = []

        def attempt() -> Layout:
            # The process that won the last race may have finished the job during the sleep.
            if errors and (layout := self._read(self.inspect)).light_done:
                return layout
            if error := self._try_start_up():
                errors.append(error)
            layout = self._read(self.inspect)
            if layout.light_done or (error and self._can_start_without_columns(layout, errors)):
                return layout
            raise _MigrationFailedError(self.describe_missing(layout)) from error

        try:
            return with_backoff(
                attempt,
                RetryLimit(retries=_MIGRATION_RETRIES),
                lambda error: isinstance(error, _MigrationFailedError),
                _MIGRATION_SLEEP_MS,
            )
        except _MigrationFailedError as failure:
            missing, cause = str(failure), failure.__cause__
        if cause is not None and is_contention(self._dialect, cause):
            raise cause  # which is transient, so the caller may try again
        reason = describe(cause) if cause else "it had no effect"
        raise SchemaError(
            f"{missing}, and changing that failed: {reason}. Run {MIGRATE} as a user who may."
        ) from cause

    def _try_start_up(self) -> Exception | None:
        """Returns the error, if it could be that of a race with another process."""
        with quiet_alembic():
            from .migrator import RETRYABLE
        with self._engine.connect() as connection:
            try:
                self.migrator(connection).start_up()
            except RETRYABLE as error:
                return error
        return None

    def _can_start_without_columns(self, layout: Layout, errors: list[Exception]) -> bool:
        """Whether to stop retrying and use the columns that there are. Logs it if so."""
        error = errors[-1]
        statement = (error.statement or "") if isinstance(error, exc.StatementError) else ""
        # Either the table refused us, or other processes hold the migration lock while it refuses
        # them. Neither ends soon.
        was_refused = "ALTER TABLE" in statement or "LOCK TABLE" in statement
        if not (was_refused or len(errors) >= _LOCK_ATTEMPTS):
            return False
        # A busy table comes free, so even required columns can wait. A missing right does not.
        can_wait = layout.usable or is_contention(self._dialect, error)
        if not (can_wait and layout.light and not layout.missing):
            return False
        if layout.absent and layout != self.known:
            logger.warning(
                "%s, and cannot be altered now (%s). Results are stored without those columns "
                "until it can be.",
                self.describe_missing(layout),
                describe(error),
            )
        return True

    def _refresh(self) -> float | None:
        """The background step: try again to add columns, or else notice others' migrations."""
        should_add_columns, self._should_add_columns = self._should_add_columns, False
        try:
            if not should_add_columns:
                self._notice_migrations()
            elif not self._add_columns_after_pause().usable:
                self._should_add_columns = True
                return 0
        except (exc.SQLAlchemyError, SchemaError) as error:
            logger.debug("Could not bring the tables' layout up to date: %s", describe(error))
        return None  # the next use of the tables starts the thread again, if need be

    def _notice_migrations(self) -> None:
        known = self.known
        read = self.inspect if known is None or known.absent else self._reader.read_version
        found = self._read(read)
        if found.usable and self.known is known:  # or else `recheck` has read a later one
            self._remember(found)

    def _add_columns_after_pause(self) -> Layout:
        pause = self._alter_pause_seconds
        self._alter_pause_seconds = min(2 * pause, _MAX_ALTER_PAUSE_SECONDS)
        time.sleep(random.uniform(pause / 2, pause))
        return self._remember(self._make_usable(self._read(self.inspect), auto_migrate=True))
