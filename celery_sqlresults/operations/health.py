"""The findings of `celery sqlresults check`."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import exc

from ..backend import DatabaseBackend
from ..chords.store import ChordStore
from ..config.settings import Settings
from ..db.dialects.notices import notification
from ..errors import MIGRATE, describe
from ..results.expiry import Lifetimes
from ..results.store import Rows
from ..schema.migrator import Migrator, is_heavy
from ..schema.revisions import COLUMNS
from ..waiting.listener import listening
from .migration import with_migrator

OK, WARNING, ERROR = "ok", "warning", "error"

_ID_LIMIT = 2**31 - 1
_DAY = 86400  # beat's own schedule leaves an expired row for up to this long
_COUNT_LIMIT = 100_000


class Finding(NamedTuple):
    level: str
    check: str
    message: str
    fix: str | None = None


class Health:
    def __init__(self, backend: DatabaseBackend) -> None:
        self._backend = backend
        self._settings = Settings.read(backend.app.conf)
        self._database = backend.parts.database
        self._store = backend.parts.store

    def findings(self) -> Iterator[Finding]:
        try:
            self._backend.parts.retrier.briefly(
                lambda: self._database.run(lambda c: c.scalar(sa.select(1)))
            )
        except exc.SQLAlchemyError as error:
            fix = "Check the URL, the password and that the server is up."
            yield Finding(ERROR, "connection", describe(error), fix)
            return
        yield Finding(OK, "connection", self._backend.as_uri())
        later = (
            self._heavy,
            self._rights,
            self._ids,
            self._expiry,
            self._chords,
            self._notifications,
        )
        for check in (self._schema, *later):
            name = check.__name__.lstrip("_")
            try:
                findings = [Finding(level, name, *words) for level, *words in check()]
            except exc.SQLAlchemyError as error:
                fix = "Grant this user SELECT, INSERT, UPDATE and DELETE on the backend's tables."
                findings = [Finding(ERROR, name, describe(error), fix)]
            yield from findings
            if name == "schema" and findings[0].level != OK:
                return

    def _schema(self) -> Iterator[tuple[str, ...]]:
        schema = self._store.schema
        layout = self._database.run(schema.inspect)
        if layout.light >= COLUMNS and not layout.absent:
            yield OK, f"at {layout.light} and {layout.heavy or 'no heavy revision'}"
            return
        missing, place = schema.describe_missing(layout), schema.names.task
        may_migrate = self._database.dialect.admin.may_migrate
        if not self._settings.auto_migrate:
            yield ERROR, f"{missing}, and database_auto_migrate is off", f"Run {MIGRATE}."
        elif not self._database.run(lambda c: may_migrate(c, place.schema, place.name)):
            yield (
                ERROR,
                f"{missing}, and this user may not change that",
                f"Run {MIGRATE} as the owner.",
            )
        else:
            yield (
                WARNING,
                missing,
                f"The first worker or client to start sees to it, or run {MIGRATE}.",
            )

    def _heavy(self) -> Iterator[tuple[str, ...]]:
        def explain(migrator: Migrator) -> list[str]:
            return [migrator.explain(script) for script in migrator.pending() if is_heavy(script)]

        pending = with_migrator(self._backend, explain)
        for step in pending:
            yield WARNING, f"pending {step}", f"Run {MIGRATE} at a quiet time."
        if not pending:
            yield OK, "no heavy change is pending"

    def _rights(self) -> Iterator[tuple[str, ...]]:
        store, own = self._store, self._store.schema.own
        trials: dict[str, Any] = {}
        inserted = {table: list(table.c) for table in (own.chords, own.members)}
        for rows in (store.tasks, store.groups):
            inserted[rows.table] = list(rows.table.c) if rows.new_id else rows.columns
        # Statements that touch no row, which the server still checks the rights for.
        never = sa.literal_column("1") == sa.literal_column("0")
        for table, columns in inserted.items():
            nothing, name = sa.select(*columns).where(never), table.fullname
            trials |= {
                f"SELECT on {name}": nothing,
                f"INSERT on {name}": sa.insert(table).from_select(columns, nothing),
                f"UPDATE on {name}": sa.update(table).where(never).values(content_type=""),
                f"DELETE on {name}": sa.delete(table).where(never),
            }
        for rows in (store.tasks, store.groups):
            if rows.new_id:
                trials[f"use of the sequence {rows.place.sequence}"] = sa.select(rows.new_id["id"])
        refusals = {right: self._refusal(trial) for right, trial in trials.items()}
        if refused := {right: cause for right, cause in refusals.items() if cause}:
            yield ERROR, next(iter(refused.values())), f"Grant {'; '.join(refused)}."
        else:
            yield OK, "this user can read and write every table"

    def _refusal(self, statement: Any) -> str | None:
        try:
            self._database.run(lambda connection: connection.execute(statement).close())
        except exc.DBAPIError as error:
            return describe(error)
        return None

    def _ids(self) -> Iterator[tuple[str, ...]]:
        shares = {
            rows.place: self._ids_used(rows) for rows in (self._store.tasks, self._store.groups)
        }
        for place, share in shares.items():
            if share >= 0.5:
                message = f"{place} has used {min(share, 1):.0%} of its 32-bit ids"
                yield ERROR if share >= 1 else WARNING, message, f"Run {MIGRATE} to widen them."
        if max(shares.values()) < 0.5:
            yield OK, "far from their limit"

    def _ids_used(self, rows: Rows) -> float:
        def measure(connection: sa.Connection) -> float:
            columns = sa.inspect(connection).get_columns(rows.place.name, rows.place.schema)
            kind = next(column["type"] for column in columns if column["name"] == "id")
            if isinstance(kind, self._database.dialect.admin.wide_integers):
                return 0
            # The sequence, since cleanup may have deleted the highest rows.
            highest = rows.new_id.get("id", sa.func.max(rows.table.c.id))
            return int(connection.scalar(sa.select(highest)) or 0) / _ID_LIMIT

        return self._database.run(measure)

    def _expiry(self) -> Iterator[tuple[str, ...]]:
        settings = self._settings
        schedule = "Run `celery beat`, or `celery sqlresults cleanup` from cron."
        lifetimes = settings.expires, settings.failure_expires, settings.chord_expires
        overdue = Lifetimes(*(seconds and seconds + _DAY for seconds in lifetimes))
        if count := sum(self._backend._expiry(overdue).count(_COUNT_LIMIT).values()):
            amount = f"{'at least ' * (count >= _COUNT_LIMIT)}{count:,}"
            yield WARNING, f"{amount} rows expired over a day ago: is cleanup scheduled?", schedule
        elif settings.expires:
            yield OK, "no expired rows are piling up"
        if not settings.expires:
            yield (
                WARNING,
                "result_expires is off, so results are kept and beat schedules no cleanup",
                "Set it, or schedule celery.backend_cleanup for the other expiry settings.",
            )

    def _chords(self) -> Iterator[tuple[str, ...]]:
        if count := ChordStore(self._store).total():
            yield WARNING, f"{count} still open", "Let them end before going back to db+."
        else:
            yield OK, "none open"

    def _notifications(self) -> Iterator[tuple[str, ...]]:
        dialect, store = self._database.dialect, self._store
        if not dialect.can_notify:
            yield OK, "this database has none, so waits poll"
            return
        with listening(store) as hearing:
            if hearing is not None:
                probe = notification(store.channel)
                self._database.run(lambda c: c.execute(probe, {"task_id": "(check)"}).all())
                deadline = time.monotonic() + 2
                while time.monotonic() < deadline:
                    if "(check)" in hearing.receive(0.2):
                        yield OK, "they arrive"
                        return
        yield (
            WARNING,
            "they do not arrive, as through a connection pooler, so waits poll",
            "For the quickest waits, connect the clients that wait straight to PostgreSQL.",
        )
