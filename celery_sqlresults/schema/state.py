"""What state the tables are in, and bringing them far enough at start-up."""

import logging
import random
import threading
import time
from collections.abc import Hashable
from dataclasses import dataclass, field

import sqlalchemy as sa
from celery.utils.time import get_exponential_backoff_interval
from sqlalchemy import exc

from ..config.names import Names
from ..db.database import Database
from ..db.dialects import Dialect, Fault, dialect_for
from ..errors import MIGRATE, SchemaError, describe
from ..models import OwnTables, Task, TaskExtended, TaskSet
from ..runtime.background import Background
from ..runtime.forks import this_process
from .revisions import COLUMNS, TABLES, WIDTHS

logger = logging.getLogger(__name__)

_PREPARE_RETRIES = 12
_LONGEST_PAUSE = 30.0


@dataclass(frozen=True, eq=False)
class Layout:
    light: str = ""
    heavy: str = ""
    # The kinds of table, "task" and "group", whose ids come from Celery's sequence.
    sequenced: frozenset[str] = frozenset()
    # Columns that a table lacks, by its kind, for as long as it is too busy to alter.
    absent: dict[str, frozenset[str]] = field(default_factory=dict)
    distributed: bool = False  # over a Citus cluster

    @property
    def heavy_pending(self) -> bool:
        return self.heavy < WIDTHS

    def lacks(self, kind: str) -> frozenset[str]:
        return self.absent.get(kind, frozenset())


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
        return dialect.classify(error) is Fault.CONTENDED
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
        self.own = OwnTables(names)
        self.extra_columns = [model._columns[key] for key in _extra_columns(model)]
        self._engine = engine
        self._dialect = dialect_for(engine.dialect.name)
        self._memory = _memories.setdefault((key, names, _extra_columns(model)), _Memory())
        self._lock = threading.RLock()
        self._retrier = Background("schema", self._try_columns_again)
        self._pause = 0.5

    @property
    def known(self) -> Layout | None:
        return self._memory.layout

    def layout(self, auto_migrate: bool) -> Layout:
        """The state of the tables, which are first made usable if they are not."""
        layout = self.known
        if layout is None:
            with self._lock:
                layout = self._memory.layout = self.known or self._prepare(auto_migrate)
        if layout.absent and auto_migrate:
            self._retrier.start()
        return layout

    def inspect(self, connection: sa.Connection) -> Layout:
        """The state of the tables now. One query, if they are up to date."""
        version = sa.table(self.names.version, sa.column("version_num"), schema=self.names.schema)
        adoption = self.own.adoption
        query = sa.select(
            version.c.version_num, adoption.c.kind, adoption.c.uses_sequence
        ).select_from(version.join(adoption, sa.true()))
        try:
            rows = connection.execute(query).all()
        except exc.DBAPIError as error:
            if self._dialect.classify(error) is Fault.UNAVAILABLE:
                raise
            connection.rollback()
            if not self._has_tables(connection):
                return Layout()
            rows = connection.execute(query).all()  # they may have appeared this instant
        light, heavy = (
            max((row[0] for row in rows if row[0].startswith(branch)), default="")
            for branch in ("light", "heavy")
        )
        sequenced = frozenset(kind for _, kind, uses_sequence in rows if uses_sequence)
        unsure = light == TABLES or (light and self.extra_columns)
        return Layout(light, heavy, sequenced, self._absent(connection) if unsure else {})

    def _has_tables(self, connection: sa.Connection) -> bool:
        inspector, schema = sa.inspect(connection), self.names.schema
        return (schema is None or inspector.has_schema(schema)) and all(
            inspector.has_table(name, schema) for name in (self.names.version, self.names.adoption)
        )

    def _absent(self, connection: sa.Connection) -> dict[str, frozenset[str]]:
        wanted = {
            "task": [*TaskExtended._columns.values(), *self.extra_columns],
            "group": [*TaskSet._columns.values()],
        }
        inspector, absent = sa.inspect(connection), {}
        for place in self.names.places:
            have = {
                each["name"].lower() for each in inspector.get_columns(place.name, place.schema)
            }
            if lacks := {each.key for each in wanted[place.kind] if each.name.lower() not in have}:
                absent[place.kind] = frozenset(lacks)
        return absent

    def describe_missing(self, layout: Layout) -> str:
        if not layout.light:
            tables = ", ".join(sorted(name for _, name in self.names.tables()))
            return f"The backend's tables ({tables}) are not all set up"
        lacks = [
            f"{place} lacks {', '.join(sorted(columns))}"
            for place in self.names.places
            if (columns := layout.lacks(place.kind))
        ]
        return "; ".join(lacks) or f"The revision {COLUMNS} is not recorded"

    def _prepare(self, auto_migrate: bool) -> Layout:
        """Apply the light changes, with back-off: other processes may be at the same work."""
        retries, trouble = 0, None
        while True:
            with self._engine.connect() as connection:
                layout = self.inspect(connection)
                if layout.light >= COLUMNS and not layout.absent:
                    return layout
                if not auto_migrate:
                    raise SchemaError(
                        f"{self.describe_missing(layout)}. Run {MIGRATE}, or apply what it prints "
                        "with --sql. Workers and clients do this only with database_auto_migrate."
                    )
                contended = is_contention(self._dialect, trouble)
                # Either the table is busy, or a crowd of other processes is finding that out.
                table_busy = "ALTER TABLE" in str(getattr(trouble, "statement", "")) or retries > 2
                if contended and table_busy and layout.light:
                    if layout.absent and self.known is None:
                        logger.warning(
                            "%s, and is too busy to alter now. Results are stored without those "
                            "columns until it can be.",
                            self.describe_missing(layout),
                        )
                    return layout
                if retries > _PREPARE_RETRIES:
                    if trouble is not None and contended:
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

    def _migrate(self, connection: sa.Connection) -> Exception | None:
        # Imported here: most processes never need Alembic, which is slow to load.
        from .migrator import RETRYABLE, Migrator

        try:
            Migrator(connection, self.names, self.extra_columns).start_up()
        except RETRYABLE as error:
            return error
        return None

    def _try_columns_again(self) -> float | None:
        # Each try holds up writers for a moment, so they grow rare.
        self._pause = min(self._pause * 2, _LONGEST_PAUSE)
        time.sleep(random.uniform(self._pause / 2, self._pause))
        try:
            layout = self._memory.layout = self._prepare(auto_migrate=True)
        except (exc.SQLAlchemyError, SchemaError) as error:
            logger.debug("The missing columns must wait: %s", describe(error))
            return 0
        return 0 if layout.absent else None
