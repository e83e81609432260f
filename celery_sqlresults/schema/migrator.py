"""Runs the Alembic revisions in migrations/, or prints their SQL."""

import contextlib
import io
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic.config import Config
from alembic.operations import Operations
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationContext, MigrationStep
from alembic.script import Script, ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import exc

from ..config.names import Names
from ..db.dialects import dialect_for
from ..errors import SchemaError
from ..runtime.forks import this_process
from .catalog import Catalog

# What losing a race with another migrating process can look like.
RETRYABLE = (exc.DBAPIError, exc.TimeoutError, exc.NoSuchTableError, CommandError)


def revisions() -> tuple[ScriptDirectory, list[Script]]:
    """Every revision, the light ones first."""
    package = Path(__file__).parents[1]
    # Inside the package when installed, beside it in a checkout.
    home = package if (package / "migrations" / "env.py").exists() else package.parent
    directory = ScriptDirectory(str(home / "migrations"))
    return directory, sorted(directory.walk_revisions(), key=lambda s: (is_heavy(s), s.revision))


def is_heavy(script: Script) -> bool:
    return script.revision.startswith("heavy")


def _branch(revision: str) -> str:
    return revision.partition("_")[0]


def _past(heads: Iterable[str], scripts: list[Script]) -> list[Script]:
    done = {_branch(head): head for head in sorted(heads)}
    return [s for s in scripts if s.revision > done.get(_branch(s.revision), "")]


@contextlib.contextmanager
def _without_alembics_log() -> Iterator[None]:
    """Its lines would pass for those of the application's own migrations."""
    logger, thread = logging.getLogger("alembic.runtime.migration"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.INFO

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


class Migrator:
    """`connection` autocommits. Given only a dialect, it can print SQL for a new install."""

    def __init__(
        self,
        connection: sa.Connection | sa.Dialect,
        names: Names,
        extra_columns: Sequence[sa.Column[Any]] = (),
    ) -> None:
        self._connection = connection if isinstance(connection, sa.Connection) else None
        dialect = connection.dialect if isinstance(connection, sa.Connection) else connection
        self._catalog = Catalog(dialect, names, self._connection)
        self._names = names
        self._extra_columns = extra_columns
        self._version = sa.table(names.version, sa.column("version_num"), schema=names.schema)
        self._directory, self._scripts = revisions()

    def _recorded(self) -> list[str]:
        if not self._catalog.has_table(self._names.schema, self._names.version):
            return []
        return sorted(row[0] for row in self._catalog.rows(sa.select(self._version)))

    def heads(self) -> list[str]:
        return sorted({_branch(revision): revision for revision in self._recorded()}.values())

    def pending(self) -> list[Script]:
        return _past(self.heads(), self._scripts)

    def has_work(self, script: Script) -> bool:
        return not is_heavy(script) or bool(script.module.changes(self._catalog))

    def explain(self, script: Script) -> str:
        locks = script.module.LOCKS
        lock = locks.get(self._catalog.database, locks["other"])
        return f"{script.revision}: {script.doc} {lock if self.has_work(script) else 'No change.'}"

    def start_up(self) -> None:
        """Apply the light revisions, and record the heavy ones that have nothing to do."""
        first = self._scripts[0]
        with self._exclusively(start_up=True):
            self._apply(first)
            # Before the other light ones, so that whoever sees those done sees these done.
            for script in filter(is_heavy, self.pending()):
                if self.has_work(script):
                    break
                self._apply(script)
        with self._exclusively(start_up=True):  # apart, since this may find the table busy
            for script in self.pending():
                if not is_heavy(script):
                    self._apply(script)
            self._add_extra_columns(self._context_options())

    def migrate(self, announce: Callable[[str], object]) -> None:
        for script in self.pending():
            announce(self.explain(script))
            # PostgreSQL builds an index without blocking writes only outside a transaction.
            unlocked = self._catalog.database in getattr(script.module, "OUTSIDE_TRANSACTION", ())
            with contextlib.nullcontext() if unlocked else self._exclusively(start_up=False):
                self._apply(script)
        with self._exclusively(start_up=False):
            self._add_extra_columns(self._context_options())

    def sql(self) -> str:
        output = io.StringIO()
        options = self._context_options() | {
            "as_sql": True,
            "literal_binds": True,
            "output_buffer": output,
        }
        if pending := self.pending():
            output.write("".join(f"-- {self.explain(script)}\n" for script in pending) + "\n")
            self._run(pending, options | {"starting_rev": self.heads() or None})
        self._add_extra_columns(options)
        doubled = self._catalog.dialect.paramstyle in ("format", "pyformat")
        return output.getvalue().replace("%%", "%") if doubled else output.getvalue()

    def _exclusively(self, *, start_up: bool) -> contextlib.AbstractContextManager[None]:
        assert self._connection is not None
        dialect = dialect_for(self._catalog.dialect.name)
        return dialect.admin.migrating(self._connection, str(self._names.schema), start_up=start_up)

    def _apply(self, script: Script) -> None:
        assert self._connection is not None
        if script not in self.pending():
            return
        # Without a lock, as on Galera, a slow process can record a revision that is long past.
        if superseded := set(self._recorded()) - set(self.heads()):
            column = self._version.c.version_num
            self._connection.execute(sa.delete(self._version).where(column.in_(superseded)))
        self._run([script], self._context_options())

    def _context_options(self) -> dict[str, Any]:
        return {
            "catalog": self._catalog,
            "version_table": self._names.version,
            "version_table_schema": self._names.schema,
            "transactional_ddl": False,  # the dialect's `migrating` owns the transaction
        }

    def _run(self, scripts: list[Script], options: dict[str, Any]) -> None:
        if unknown := set(self.heads()) - {script.revision for script in self._scripts}:
            raise SchemaError(
                f"A newer celery-sqlresults has migrated these tables ({', '.join(unknown)}). "
                "Migrate with that release."
            )

        def steps(heads: Iterable[str], _context: Any) -> list[Any]:
            # By Alembic's own reading: without a lock, another process may just have got ahead.
            revision_map = self._directory.revision_map
            return [
                MigrationStep.upgrade_from_script(revision_map, s) for s in _past(heads, scripts)
            ]

        config = Config()
        config.attributes.update(connection=self._connection, options=options)
        # Alembic keeps its context in module globals.
        with (
            this_process().shared(Migrator, threading.RLock),
            _without_alembics_log(),
            EnvironmentContext(config, self._directory, fn=steps, **options),
        ):
            self._directory.run_env()

    def _add_extra_columns(self, options: dict[str, Any]) -> None:
        """Those of a subclass of the models, which no revision can know."""
        if not self._extra_columns:
            return
        place, present = self._names.task, self._catalog.columns(self._names.task)
        context = MigrationContext.configure(
            self._connection, dialect=self._catalog.dialect, opts=options
        )
        for column in self._extra_columns:
            if column.name.lower() not in present:
                added = sa.Column(column.name, column.type)
                Operations(context).add_column(place.name, added, schema=place.schema)
