"""Alembic, pointed at migrations/ and at our own version table."""

import functools
import io
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path

import sqlalchemy as sa
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.script import Script, ScriptDirectory

from ..errors import SchemaError
from ..runtime import this_process
from . import repairs
from .alembic_internals import quiet_alembic, upgrade_step
from .catalog import Catalog
from .layout import LayoutReader
from .revisions import COLUMNS, TABLES


@functools.cache
def revisions() -> tuple[ScriptDirectory, list[Script]]:
    """Every revision, the light ones first."""
    package = Path(__file__).parents[1]
    # migrations/ is inside the package when that is installed, and beside it in a checkout.
    home = package if (package / "migrations" / "env.py").exists() else package.parent
    directory = ScriptDirectory(str(home / "migrations"))
    return directory, sorted(directory.walk_revisions(), key=lambda s: (is_heavy(s), s.revision))


def is_heavy(script: Script) -> bool:
    return _branch(script.revision) == "heavy"


def _branch(revision: str) -> str:
    return revision.partition("_")[0]


def _is_covered(script: Script, heads: Iterable[str]) -> bool:
    """Whether one of the heads is this revision or a later one of its branch."""
    branch = _branch(script.revision)
    return any(_branch(head) == branch and head >= script.revision for head in heads)


class Runner:
    """Applies or prints the revisions that it is given, and keeps the version table."""

    def __init__(self, catalog: Catalog, reader: LayoutReader) -> None:
        self._catalog = catalog
        self._reader = reader
        self._names = catalog.names
        self._version = reader.version
        self._directory, self.scripts = revisions()

    def _recorded(self) -> list[str]:
        if not self._catalog.has_table(self._names.schema, self._names.version):
            return []
        return sorted(row.version_num for row in self._catalog.rows(sa.select(self._version)))

    def heads(self) -> list[str]:
        """The last recorded revision of each branch."""
        return sorted({_branch(revision): revision for revision in self._recorded()}.values())

    def is_recorded(self, script: Script) -> bool:
        return _is_covered(script, self.heads())

    def record(self, script: Script) -> None:
        """Put a heavy revision that has nothing to do in the version table, without running it."""
        number = self._version.c.version_num
        earlier = number.startswith("heavy") & (number < script.revision)
        connection = self._catalog.connection
        connection.execute(sa.insert(self._version).values(version_num=script.revision))
        connection.execute(sa.delete(self._version).where(earlier))

    def unrecord(self, script: Script) -> None:
        """Take a heavy revision, and those after it, out of the version table."""
        heavy = self._version.c.version_num.startswith("heavy")
        self._catalog.connection.execute(
            sa.update(self._version).where(heavy).values(version_num=script.down_revision)
            if script.down_revision
            else sa.delete(self._version).where(heavy)
        )

    def sql(self, scripts: Sequence[Script]) -> str:
        output = io.StringIO()
        self._run(scripts, extra_columns=True, output=output)
        doubles_percent = self._catalog.dialect.paramstyle in ("format", "pyformat")
        return output.getvalue().replace("%%", "%") if doubles_percent else output.getvalue()

    def apply(self, *scripts: Script, extra_columns: bool = False) -> None:
        """Run revisions, recorded or not. With `extra_columns`, add a subclass's columns too."""
        # On Galera no lock spans the nodes, so a slow process can record a revision that others
        # are long past. Alembic refuses a version table with two revisions of one branch.
        if superseded := set(self._recorded()) - set(self.heads()):
            is_superseded = self._version.c.version_num.in_(superseded)
            self._catalog.connection.execute(sa.delete(self._version).where(is_superseded))
        self._run(scripts, extra_columns)

    def _run(
        self, scripts: Sequence[Script], extra_columns: bool, output: io.StringIO | None = None
    ) -> None:
        """With `output`, write the SQL there and change nothing."""
        catalog, reader, names = self._catalog, self._reader, self._names
        recorded = self.heads()
        unknown = set(recorded) - {script.revision for script in self.scripts}
        if unknown and not all(_is_covered(script, recorded) for script in scripts):
            raise SchemaError(
                f"A newer celery-sqlresults has migrated these tables ({', '.join(unknown)}). "
                "Migrate with that release."
            )

        # Alembic reads `heads` again, and another process may have moved them on since we did.
        def steps(heads: Sequence[str], _context: object) -> Iterable[object]:
            for script in scripts:
                if script.revision == TABLES:
                    repairs.restore_columns(catalog, reader)
                    repairs.renew_adoption(catalog, reader, script.module)
                if script.revision == COLUMNS and script is scripts[0]:
                    repairs.begin_rollout(catalog, reader)  # if the last run was interrupted
                adds_columns = script.revision != TABLES and not is_heavy(script)
                if adds_columns and catalog.admin.adds_columns_together and not output:
                    repairs.add_all_columns(catalog, reader)
                if _is_covered(script, heads):
                    script.module.upgrade()  # to redo its work, with nothing to record
                else:
                    yield upgrade_step(self._directory, script)
                if script.revision == TABLES:
                    # At once, since a busy table may keep the next revision waiting for long.
                    repairs.begin_rollout(catalog, reader)
            if extra_columns and reader.extra_columns:
                repairs.add_columns(catalog, names.schema, names.task_table, reader.extra_columns)

        options: dict[str, object] = {
            "version_table": names.version,
            "version_table_schema": names.schema,
            "transactional_ddl": False,  # `Admin.migrating` owns the transaction
        }
        if output:
            options |= {"as_sql": True, "literal_binds": True, "output_buffer": output}
            options["starting_rev"] = recorded or None
        config = Config()
        config.attributes.update(catalog=catalog, options=options)
        with (
            # One thread at a time, since Alembic keeps its context in module globals.
            this_process().shared(Runner, threading.RLock),
            quiet_alembic(),
            EnvironmentContext(config, self._directory, fn=steps, **options),
        ):
            self._directory.run_env()
