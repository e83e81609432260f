"""Alembic, pointed at migrations/ and at our own version table."""

import io
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path

import sqlalchemy as sa
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationStep
from alembic.script import Script, ScriptDirectory

from ..errors import SchemaError
from ..runtime.forks import this_process
from . import repairs
from .catalog import Catalog
from .inspector import SchemaInspector
from .quiet import quiet_alembic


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


class Runner:
    def __init__(self, catalog: Catalog, inspector: SchemaInspector) -> None:
        self._catalog, self._inspector, self._names = catalog, inspector, catalog.names
        self._directory, self.scripts = revisions()

    def _recorded(self) -> list[str]:
        if not self._catalog.has_table(self._names.schema, self._names.version):
            return []
        return sorted(row[0] for row in self._catalog.rows(sa.select(self._inspector.version)))

    def heads(self) -> list[str]:
        return sorted({_branch(revision): revision for revision in self._recorded()}.values())

    def is_recorded(self, script: Script) -> bool:
        return _is_past(script, self.heads())

    def rewind(self, script: Script) -> None:
        """Take a heavy revision, and those after it, off the record."""
        version = self._inspector.version
        heavy = version.c.version_num.startswith("heavy")
        self._catalog.live.execute(
            sa.update(version).where(heavy).values(version_num=script.down_revision)
            if script.down_revision
            else sa.delete(version).where(heavy)
        )

    def sql(self, scripts: Sequence[Script]) -> str:
        output = io.StringIO()
        self._run(scripts, extra=True, output=output)
        doubled = self._catalog.dialect.paramstyle in ("format", "pyformat")
        return output.getvalue().replace("%%", "%") if doubled else output.getvalue()

    def apply(self, *scripts: Script, extra: bool = False) -> None:
        # Without a lock, as on Galera, a slow process can record a revision that is long past.
        if superseded := set(self._recorded()) - set(self.heads()):
            version = self._inspector.version
            self._catalog.live.execute(
                sa.delete(version).where(version.c.version_num.in_(superseded))
            )
        self._run(scripts, extra)

    def _run(
        self, scripts: Sequence[Script], extra: bool, output: io.StringIO | None = None
    ) -> None:
        """With `extra`, this adds a subclass's columns too. With `output`, it only prints."""
        catalog, inspector = self._catalog, self._inspector
        recorded = self.heads()
        unknown = set(recorded) - {script.revision for script in self.scripts}
        if unknown and not all(_is_past(script, recorded) for script in scripts):
            raise SchemaError(
                f"A newer celery-sqlresults has migrated these tables ({', '.join(unknown)}). "
                "Migrate with that release."
            )

        # By Alembic's own reading of the heads: another process may just have got ahead.
        def steps(heads: Sequence[str], _context: object) -> Iterable[MigrationStep]:
            for script in scripts:
                if script is self.scripts[0]:
                    repairs.restore_columns(catalog, inspector)
                    repairs.renew_adoption(catalog, inspector, script.module)
                if _is_past(script, heads):
                    script.module.upgrade()
                else:
                    yield MigrationStep.upgrade_from_script(self._directory.revision_map, script)
            if extra:
                repairs.add_extra_columns(catalog, inspector)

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
        config.attributes.update(connection=catalog.connection, options=options)
        # Alembic keeps its context in module globals.
        with (
            this_process().shared(Runner, threading.RLock),
            quiet_alembic(),
            EnvironmentContext(config, self._directory, fn=steps, **options),
        ):
            self._directory.run_env()
