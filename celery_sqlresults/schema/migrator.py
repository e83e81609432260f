"""Decides which revisions to run and under what locks, or prints their SQL.

Light revisions add tables and nullable columns, and any process may run them at start-up. Heavy
ones build indexes and rewrite tables, and only `migrate` runs them. Every revision checks the
catalog before each step, so one whose work was undone after it was recorded is simply run again.
"""

import contextlib
import logging
from collections.abc import Callable, Sequence

import sqlalchemy as sa
from alembic.script import Script
from alembic.util import CommandError
from sqlalchemy import exc

from ..config.names import Names
from ..db.dialects.admin import Forecast, execute_verbatim
from .catalog import Catalog
from .ddl import AlterTable
from .distribution import Distribution
from .layout import Column, LayoutReader, refuse_foreign_table
from .revisions import COLUMNS, WIDTHS
from .runner import Runner, is_heavy, revisions

__all__ = ["RETRYABLE", "Migrator", "is_heavy", "revisions"]

logger = logging.getLogger(__name__)

Announce = Callable[[str], object]

# The errors of losing a race with another process that is migrating.
RETRYABLE = (exc.DBAPIError, exc.TimeoutError, exc.NoSuchTableError, CommandError)


class Migrator:
    """Brings the tables up to date over a connection that autocommits.

    Given only a dialect, it can print the SQL for an empty database.
    """

    def __init__(
        self,
        connection: sa.Connection | sa.Dialect,
        names: Names,
        extra_columns: Sequence[Column] = (),
    ) -> None:
        self._catalog = Catalog(connection, names)
        self._admin = self._catalog.admin
        self._reader = LayoutReader(names, extra_columns)
        self._names = names
        self._runner = Runner(self._catalog, self._reader)
        self._light = [script for script in self._runner.scripts if not is_heavy(script)]
        self._heavy = [script for script in self._runner.scripts if is_heavy(script)]
        for ref in names.refs:
            refuse_foreign_table(ref, self._catalog.columns(ref))

    def pending(self) -> list[Script]:
        """The revisions that are not recorded, and those whose work has been undone."""
        return self._pending_light() + [
            script
            for script in self._heavy
            if not self._runner.is_recorded(script) or self.has_work(script)
        ]

    def _pending_light(self) -> list[Script]:
        if not self._runner.heads():
            return self._light
        layout = self._reader.reflect(self._catalog.connection)
        if layout.missing or (layout.light >= COLUMNS and not layout.usable):
            return self._light
        # Each revision after COLUMNS lists the optional columns that it adds to the task table.
        return [
            script
            for script in self._light
            if not self._runner.is_recorded(script)
            or (script.revision > COLUMNS and layout.lacks("task") & set(script.module.COLUMNS))
        ]

    def has_work(self, script: Script) -> bool:
        return not is_heavy(script) or bool(script.module.changes(self._catalog))

    def explain(self, script: Script) -> str:
        """One line on what a revision does, and what it locks."""
        locks = script.module.LOCKS
        lock = locks.get(self._catalog.database, locks["other"])
        if not self.has_work(script):
            lock = "No change."
        elif (forecasts := self._forecasts(script)) and not any(f.blocks for f in forecasts):
            lock = "Locks each table for moments, and gives way if it is busy."
        return f"{script.revision}: {script.doc} {lock}"

    def _explain_fully(self, script: Script) -> list[str]:
        """With what it means for each big table, and any way round that."""
        details = [line for forecast in self._forecasts(script) for line in forecast.lines]
        return [self.explain(script), *details]

    def _table_rewrites(self, script: Script) -> list[AlterTable]:
        changes = script.module.changes(self._catalog) if script.revision == WIDTHS else ()
        return [each for each in changes if isinstance(each, AlterTable)]

    def _forecasts(self, script: Script) -> list[Forecast]:
        return [
            self._admin.forecast(self._catalog.connection, each.ref, each.clauses)
            for each in self._table_rewrites(script)
        ]

    def start_up(self) -> None:
        """Apply the light revisions, and record the heavy ones that have nothing to do."""
        create_tables = self._light[0]
        up_to_widths = [script for script in self._heavy if script.revision <= WIDTHS]
        later = [script for script in self._heavy if script.revision > WIDTHS]
        with self._locked(start_up=True):
            pending = self._pending_light()
            add_columns = [script for script in pending if script is not create_tables]
            is_new = not any(map(self._catalog.columns, self._names.refs))
            if create_tables in pending:
                self._runner.apply(create_tables)
            # Before the last light revision, since other processes trust the version table once
            # that is recorded, and would take new tables for narrow ones.
            is_wide = self._record_heavy(up_to_widths)
            if is_new:
                # Under the same lock, since one row would make light_0003's index a heavy change.
                self._runner.apply(*add_columns, extra_columns=True)
                self._record_heavy(later)
        if not is_new:
            # A transaction of its own. It fails on a busy table, which must not undo the above,
            # and writers wait for it, so it must do nothing more.
            with self._locked(start_up=True, altering=True):
                self._runner.apply(*add_columns, extra_columns=True)
            if is_wide:
                with self._locked(start_up=True):
                    self._record_heavy(later)
        if pending:
            applied = ", ".join(script.revision for script in pending)
            logger.info("Applied %s to %s.", applied, self._names.task)

    def _record_heavy(self, scripts: list[Script]) -> bool:
        """Record these revisions up to the first that has work to do. True if none has."""
        for script in scripts:
            is_recorded = self._runner.is_recorded(script)
            if self.has_work(script):
                if is_recorded:
                    self._runner.unrecord(script)
                return False
            if not is_recorded:
                self._runner.record(script)
        return True

    def migrate(self, announce: Announce) -> None:
        """Apply every pending revision, announcing each first."""
        for script in self._pending_light():
            self._apply_light(script, announce)
        with self._locked(start_up=False):
            self._runner.apply(extra_columns=True)
        for script in filter(is_heavy, self.pending()):
            self._apply_heavy(script, announce)

    def _apply_light(self, script: Script, announce: Announce) -> None:
        announce(self.explain(script))
        with self._locked(start_up=False, altering=script is not self._light[0]):
            self._runner.apply(script)

    def _apply_heavy(self, script: Script, announce: Announce) -> None:
        for line in self._explain_fully(script):
            announce(line)
        # What can be done without blocking writes is done first. The revision then finds it done.
        for each in self._table_rewrites(script):
            self._admin.alter_online(self._catalog.connection, each.ref, each.clauses, announce)
        # PostgreSQL builds an index without blocking writes only outside a transaction.
        if self._catalog.database in getattr(script.module, "OUTSIDE_TRANSACTION", ()):
            self._runner.apply(script)
        else:
            with self._locked(start_up=False, altering=self.has_work(script)):
                self._runner.apply(script)

    def distribution(self) -> Distribution:
        """Raises SchemaError unless the server is part of a Citus cluster."""
        return Distribution(self._catalog)

    def distribute(self, distribution: Distribution, announce: Announce) -> None:
        """Shard the tables, which must be fully migrated."""
        for step in distribution.steps():
            if step.note:
                announce(step.note)
            locked = self._locked(start_up=False, altering=True)
            with contextlib.nullcontext() if step.outside_transaction else locked:
                for statement in step.statements:
                    execute_verbatim(self._catalog.connection, statement)

    def sql(self, distribute: bool = False) -> str:
        """The statements that `migrate`, and perhaps `distribute`, would run."""
        steps = list(self.distribution().steps()) if distribute else []
        text = ""
        if pending := self.pending():
            for script in pending:
                text += "".join(map(_sql_comment, self._explain_fully(script)))
                if any(each.lines and not each.blocks for each in self._forecasts(script)):
                    text += _sql_comment("This script's plain ALTER TABLE may block them.")
            text += "\n" + self._runner.sql(pending)
        for step in steps:
            text += _sql_comment(step.note) if step.note else ""
            text += "".join(f"{statement};\n\n" for statement in step.statements)
        return text

    def _locked(
        self, *, start_up: bool, altering: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Keep other migrations out. `altering` says that Celery's tables will be altered."""
        return self._admin.migrating(
            self._catalog.connection,
            str(self._names.schema),
            start_up=start_up,
            altering=self._names.refs if altering else (),
        )


def _sql_comment(text: str) -> str:
    return "".join(f"-- {line}\n" for line in text.splitlines())
