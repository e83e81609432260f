"""Runs the Alembic revisions in migrations/, or prints their SQL.

Every revision looks before each step. So one that is recorded, though the catalog shows its work
undone, is simply run again.
"""

import contextlib
import io
import logging
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import sqlalchemy as sa
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationStep
from alembic.script import Script, ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import exc

from ..config.names import Names
from ..db.dialects import dialect_for
from ..db.dialects.admin import Forecast, pglocks
from ..errors import SchemaError
from ..runtime.forks import this_process
from . import repairs
from .catalog import AlterTable, Catalog
from .distribution import Distribution
from .quiet import quiet_alembic
from .revisions import COLUMNS, WIDTHS
from .survey import Column, Survey, refuse_foreign

logger = logging.getLogger(__name__)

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


def _is_past(script: Script, heads: Iterable[str]) -> bool:
    branch = _branch(script.revision)
    return any(_branch(head) == branch and head >= script.revision for head in heads)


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
        self._connection = connection if isinstance(connection, sa.Connection) else None
        dialect = connection.dialect if isinstance(connection, sa.Connection) else connection
        self._catalog = Catalog(dialect, names, self._connection)
        self._admin = dialect_for(dialect.name).admin
        self._survey = Survey(names, extra_columns)
        self._names = names
        self._directory, self._scripts = revisions()
        self._light = [script for script in self._scripts if not is_heavy(script)]
        self._heavy = [script for script in self._scripts if is_heavy(script)]
        for place in names.places:
            refuse_foreign(place, self._catalog.columns(place))

    def _recorded(self) -> list[str]:
        if not self._catalog.has_table(self._names.schema, self._names.version):
            return []
        return sorted(row[0] for row in self._catalog.rows(sa.select(self._survey.version)))

    def heads(self) -> list[str]:
        return sorted({_branch(revision): revision for revision in self._recorded()}.values())

    def pending(self) -> list[Script]:
        """The revisions that are not recorded, and those whose work has been undone."""
        heads = self.heads()
        return self._pending_light() + [
            script for script in self._heavy if not _is_past(script, heads) or self.has_work(script)
        ]

    def _pending_light(self) -> list[Script]:
        heads = self.heads()
        if self._connection is None or not heads:
            return self._light
        layout = self._survey.look(self._connection)
        if layout.missing or (layout.light >= COLUMNS and not layout.usable):
            return self._light
        later = [s for s in self._light if s.revision > COLUMNS and layout.absent]
        return [s for s in self._light if s in later or not _is_past(s, heads)]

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
            self._admin.forecast(self._live, each.place, each.clauses)
            for each in self._alterations(script)
        ]

    @property
    def _live(self) -> sa.Connection:
        assert self._connection is not None
        return self._connection

    def start_up(self) -> None:
        """Apply the light revisions, and record the heavy ones that have nothing to do."""
        with self._exclusively(start_up=True):
            pending = self._pending_light()
            is_new = not any(map(self._catalog.columns, self._names.places))
            if self._light[0] in pending:
                self._apply(self._light[0])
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
        self._apply(*(script for script in self._light[1:] if script in pending), extra=True)

    def _settle(self, scripts: list[Script]) -> None:
        """Record heavy revisions as far as the catalog bears them out, and no further."""
        for script in scripts:
            is_past = _is_past(script, self.heads())
            if self.has_work(script):
                if is_past:
                    self._rewind(script)
                return
            if not is_past:
                self._apply(script)

    def _rewind(self, script: Script) -> None:
        version = self._survey.version
        heavy = version.c.version_num.startswith("heavy")
        self._live.execute(
            sa.update(version).where(heavy).values(version_num=script.down_revision)
            if script.down_revision
            else sa.delete(version).where(heavy)
        )

    def migrate(self, announce: Callable[[str], object], distribute: bool = False) -> None:
        distribution = Distribution(self._catalog) if distribute else None
        for script in self._pending_light():
            announce(self.explain(script))
            is_first = script is self._light[0]
            with self._exclusively(start_up=False, altering=not is_first):
                if not (is_first or self._admin.adds_columns_instantly(self._live)):
                    for statement in repairs.all_columns_at_once(self._catalog, self._survey):
                        self._live.execute(statement)
                self._apply(script)
        with self._exclusively(start_up=False):
            self._apply(extra=True)
        for script in filter(is_heavy, self.pending()):
            self._apply_heavy(script, announce)
        for step in distribution.steps() if distribution else ():
            if step.note:
                announce(step.note)
            exclusively = self._exclusively(start_up=False, altering=True)
            with contextlib.nullcontext() if step.alone else exclusively:
                for sql in step.statements:
                    pglocks.run(self._live, sql)

    def _apply_heavy(self, script: Script, announce: Callable[[str], object]) -> None:
        for line in (self.explain(script), *self.details(script)):
            announce(line)
        # What can be done online is done first. The revision then finds it done.
        for each in self._alterations(script):
            self._admin.alter_online(self._live, each.place, each.clauses, announce)
        # PostgreSQL builds an index without blocking writes only outside a transaction.
        unlocked = self._catalog.database in getattr(script.module, "OUTSIDE_TRANSACTION", ())
        exclusively = self._exclusively(start_up=False, altering=self.has_work(script))
        with contextlib.nullcontext() if unlocked else exclusively:
            self._apply(script)

    def sql(self, distribute: bool = False) -> str:
        steps = list(Distribution(self._catalog).steps()) if distribute else []
        output = io.StringIO()
        if pending := self.pending():
            for script in pending:
                output.write("".join(map(_comment, [self.explain(script), *self.details(script)])))
                if any(each.lines and not each.blocks for each in self._forecasts(script)):
                    output.write(_comment("This script's plain ALTER TABLE may block them."))
            output.write("\n")
            self._run(pending, extra=True, output=output)
        doubled = self._catalog.dialect.paramstyle in ("format", "pyformat")
        text = output.getvalue().replace("%%", "%") if doubled else output.getvalue()
        for step in steps:
            text += _comment(step.note) if step.note else ""
            text += "".join(f"{sql};\n\n" for sql in step.statements)
        return text

    def _exclusively(
        self, *, start_up: bool, altering: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        places = self._names.places if altering else ()
        return self._admin.migrating(
            self._live, str(self._names.schema), start_up=start_up, altering=places
        )

    def _apply(self, *scripts: Script, extra: bool = False) -> None:
        # Without a lock, as on Galera, a slow process can record a revision that is long past.
        if superseded := set(self._recorded()) - set(self.heads()):
            version = self._survey.version
            self._live.execute(sa.delete(version).where(version.c.version_num.in_(superseded)))
        self._run(scripts, extra)

    def _run(
        self, scripts: Sequence[Script], extra: bool, output: io.StringIO | None = None
    ) -> None:
        """With `extra`, this adds a subclass's columns too. With `output`, it only prints."""
        catalog, survey = self._catalog, self._survey
        recorded = self.heads()
        unknown = set(recorded) - {script.revision for script in self._scripts}
        if unknown and not all(_is_past(script, recorded) for script in scripts):
            raise SchemaError(
                f"A newer celery-sqlresults has migrated these tables ({', '.join(unknown)}). "
                "Migrate with that release."
            )

        # By Alembic's own reading of the heads: another process may just have got ahead.
        def steps(heads: Sequence[str], _context: object) -> Iterable[MigrationStep]:
            for script in scripts:
                if script is self._light[0]:
                    repairs.restore_columns(catalog, survey)
                    repairs.renew_adoption(catalog, survey, script.module)
                if _is_past(script, heads):
                    script.module.upgrade()
                else:
                    yield MigrationStep.upgrade_from_script(self._directory.revision_map, script)
            if extra:
                repairs.add_extra_columns(catalog, survey)

        options: dict[str, object] = {
            "catalog": catalog,
            "version_table": self._names.version,
            "version_table_schema": self._names.schema,
            "transactional_ddl": False,  # the dialect's `migrating` owns the transaction
        }
        if output:
            options |= {"as_sql": True, "literal_binds": True, "output_buffer": output}
            options["starting_rev"] = recorded or None
        config = Config()
        config.attributes.update(connection=self._connection, options=options)
        # Alembic keeps its context in module globals.
        with (
            this_process().shared(Migrator, threading.RLock),
            quiet_alembic(),
            EnvironmentContext(config, self._directory, fn=steps, **options),
        ):
            self._directory.run_env()
