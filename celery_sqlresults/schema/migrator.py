"""Decides which revisions to run and under what locks, or prints their SQL.

Every revision looks before each step. So one that is recorded, though the catalog shows its work
undone, is simply run again.
"""

import contextlib
import logging
from collections.abc import Callable, Sequence

import sqlalchemy as sa
from alembic.script import Script
from alembic.util import CommandError
from sqlalchemy import exc

from ..config.names import Names
from ..db.dialects import dialect_for
from ..db.dialects.admin import Forecast, pglocks
from . import repairs
from .catalog import AlterTable, Catalog
from .distribution import Distribution
from .inspector import Column, SchemaInspector, refuse_foreign
from .revisions import COLUMNS, WIDTHS
from .runner import Runner, is_heavy, revisions

__all__ = ["RETRYABLE", "Migrator", "is_heavy", "revisions"]

logger = logging.getLogger(__name__)

# What losing a race with another migrating process can look like.
RETRYABLE = (exc.DBAPIError, exc.TimeoutError, exc.NoSuchTableError, CommandError)


def _comment(text: str) -> str:
    return "".join(f"-- {line}\n" for line in text.splitlines())


class Migrator:
    """`connection` autocommits. Given only a dialect, it can print SQL for a new install."""

    def __init__(
        self,
        connection: sa.Connection | sa.Dialect,
        names: Names,
        extra_columns: Sequence[Column] = (),
    ) -> None:
        live = connection if isinstance(connection, sa.Connection) else None
        dialect = connection.dialect if isinstance(connection, sa.Connection) else connection
        self._catalog = Catalog(dialect, names, live)
        self._admin = dialect_for(dialect.name).admin
        self._inspector = SchemaInspector(names, extra_columns)
        self._names = names
        self._runner = Runner(self._catalog, self._inspector)
        self._light = [script for script in self._runner.scripts if not is_heavy(script)]
        self._heavy = [script for script in self._runner.scripts if is_heavy(script)]
        for ref in names.refs:
            refuse_foreign(ref, self._catalog.columns(ref))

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
        layout = self._inspector.reflect(self._catalog.live)
        if layout.missing or (layout.light >= COLUMNS and not layout.usable):
            return self._light
        later = [s for s in self._light if s.revision > COLUMNS and layout.absent]
        return [s for s in self._light if s in later or not self._runner.is_recorded(s)]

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

    def details(self, script: Script) -> list[str]:
        """What it means for each big table, and any way round that."""
        return [line for forecast in self._forecasts(script) for line in forecast.lines]

    def _alterations(self, script: Script) -> list[AlterTable]:
        changes = script.module.changes(self._catalog) if script.revision == WIDTHS else ()
        return [each for each in changes if isinstance(each, AlterTable)]

    def _forecasts(self, script: Script) -> list[Forecast]:
        return [
            self._admin.forecast(self._catalog.live, each.ref, each.clauses)
            for each in self._alterations(script)
        ]

    def start_up(self) -> None:
        """Apply the light revisions, and record the heavy ones that have nothing to do."""
        with self._exclusively(start_up=True):
            pending = self._pending_light()
            is_new = not any(map(self._catalog.columns, self._names.refs))
            if self._light[0] in pending:
                self._runner.apply(self._light[0])
            # Before the other light ones, so that whoever sees those done sees these done.
            self._settle([script for script in self._heavy if script.revision <= WIDTHS])
            if is_new:  # before anyone can write a row, which would make an index heavy
                self._add_columns(pending)
                self._settle(self._heavy)
        if not is_new:
            with self._exclusively(start_up=True, altering=True):  # this may find the table busy
                self._add_columns(pending)
            with self._exclusively(start_up=True):  # apart, so that writers do not wait for it
                self._settle(self._heavy)
        if pending:
            applied = ", ".join(script.revision for script in pending)
            logger.info("Applied %s to %s.", applied, self._names.task)

    def _add_columns(self, pending: list[Script]) -> None:
        self._runner.apply(*(script for script in self._light[1:] if script in pending), extra=True)

    def _settle(self, scripts: list[Script]) -> None:
        """Record heavy revisions as far as the catalog bears them out, and no further."""
        for script in scripts:
            is_past = self._runner.is_recorded(script)
            if self.has_work(script):
                if is_past:
                    self._runner.rewind(script)
                return
            if not is_past:
                self._runner.apply(script)

    def migrate(self, announce: Callable[[str], object], distribute: bool = False) -> None:
        distribution = Distribution(self._catalog) if distribute else None
        for script in self._pending_light():
            announce(self.explain(script))
            is_first = script is self._light[0]
            with self._exclusively(start_up=False, altering=not is_first):
                if not (is_first or self._admin.adds_columns_instantly(self._catalog.live)):
                    for statement in repairs.all_columns_at_once(self._catalog, self._inspector):
                        self._catalog.live.execute(statement)
                self._runner.apply(script)
        with self._exclusively(start_up=False):
            self._runner.apply(extra=True)
        for script in filter(is_heavy, self.pending()):
            self._apply_heavy(script, announce)
        for step in distribution.steps() if distribution else ():
            if step.note:
                announce(step.note)
            exclusively = self._exclusively(start_up=False, altering=True)
            with contextlib.nullcontext() if step.alone else exclusively:
                for sql in step.statements:
                    pglocks.run(self._catalog.live, sql)

    def _apply_heavy(self, script: Script, announce: Callable[[str], object]) -> None:
        for line in (self.explain(script), *self.details(script)):
            announce(line)
        # What can be done online is done first. The revision then finds it done.
        for each in self._alterations(script):
            self._admin.alter_online(self._catalog.live, each.ref, each.clauses, announce)
        # PostgreSQL builds an index without blocking writes only outside a transaction.
        unlocked = self._catalog.database in getattr(script.module, "OUTSIDE_TRANSACTION", ())
        exclusively = self._exclusively(start_up=False, altering=self.has_work(script))
        with contextlib.nullcontext() if unlocked else exclusively:
            self._runner.apply(script)

    def sql(self, distribute: bool = False) -> str:
        steps = list(Distribution(self._catalog).steps()) if distribute else []
        text = ""
        if pending := self.pending():
            for script in pending:
                text += "".join(map(_comment, [self.explain(script), *self.details(script)]))
                if any(each.lines and not each.blocks for each in self._forecasts(script)):
                    text += _comment("This script's plain ALTER TABLE may block them.")
            text += "\n" + self._runner.sql(pending)
        for step in steps:
            text += _comment(step.note) if step.note else ""
            text += "".join(f"{sql};\n\n" for sql in step.statements)
        return text

    def _exclusively(
        self, *, start_up: bool, altering: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        refs = self._names.refs if altering else ()
        return self._admin.migrating(
            self._catalog.live, str(self._names.schema), start_up=start_up, altering=refs
        )
