"""The findings of `celery sqlresults check`."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy import exc

from ..chords.store import ChordStore
from ..config import Settings, urls
from ..db.dialects.notifications import notification
from ..errors import MIGRATE, SchemaError, describe
from ..runtime import Deadline
from ..runtime.threads import call_with_deadline
from ..schema.state import ONLY_ON_COORDINATOR
from ..services import Services
from ..waiting.listener import listening
from . import advice, rights
from .access import exists, has_celerys_tables, knows_settings, readable
from .cleanup import overdue
from .groups import has_chord_tables

OK, WARNING, ERROR = "ok", "warning", "error"

_ID_LIMIT = 2**31 - 1
_DAY_SECONDS = 86400  # beat's own schedule leaves an expired row for up to this long
_NOTIFICATION_SECONDS = 2.0
_BROKER_SECONDS = 20.0
_COUNT_LIMIT = 100_000
_SET_UP = f"The first worker or client to start sees to it, or run {MIGRATE}."

# A level, a message and perhaps a fix.
Lines = Iterator[tuple[str, ...]]


class Finding(NamedTuple):
    """One line of the report."""

    level: str
    check: str
    message: str
    fix: str | None = None


def findings(services: Services, quick: bool = False) -> Iterator[Finding]:
    """`quick` only reads: it tries no rights, draws no ids and sends nothing."""
    return _Health(services, quick).findings()


def ids_used(services: Services, draw: bool = False) -> dict[str, float]:
    """The share of each table's ids that is used. With `draw`, deleted rows count too."""
    store = readable(services)

    def measure(connection: sa.Connection) -> dict[str, float]:
        narrow, shares = services.schema.inspect(connection).narrow_ids, {}
        for table in (store.tasks, store.groups):
            is_narrow = table.ref.kind in narrow
            next_id = table.new_id.get("id") if draw and is_narrow else None
            highest = sa.func.max(table.table.c.id) if next_id is None else next_id
            limit = _ID_LIMIT if is_narrow else 2**63
            shares[str(table.ref)] = int(connection.scalar(sa.select(highest)) or 0) / limit
        return shares

    return services.database.run(measure)


class _Health:
    """Runs the checks. Each yields a level, a message and perhaps a fix."""

    def __init__(self, services: Services, quick: bool) -> None:
        self._services = services
        self._settings = Settings.read(services.app.conf)  # those of `services` never allow DDL
        self._database, self._store = services.database, services.store
        self._is_quick = quick
        self._may_write = not quick

    def findings(self) -> Iterator[Finding]:
        yield from self._named("settings", self._app_settings())
        yield from self._database_findings()
        yield from self._named("broker", self._broker())

    def _database_findings(self) -> Iterator[Finding]:
        if not exists(self._services):
            level = WARNING if self._settings.auto_migrate else ERROR
            message = f"{urls.sqlite_file(self._database.engine.url)} does not exist yet"
            yield Finding(
                level, "schema", message, _SET_UP if level == WARNING else f"Run {MIGRATE}."
            )
            return
        try:
            run = partial(self._database.run, self._database.dialect.admin.is_read_only)
            read_only = self._services.retrier.run(run)
        except exc.SQLAlchemyError as error:
            fix = "Check the URL, the password and that the server is up."
            yield Finding(ERROR, "connection", describe(error), fix)
            return
        url = self._database.engine.url.render_as_string(hide_password=False)
        yield Finding(OK, "connection", urls.masked(url))
        if read_only and self._may_write:
            fix = "Point the URL at the primary, or make it writable. Reading works."
            yield Finding(ERROR, "rights", "the server is read-only", fix)
            self._may_write = False
        yield from self._named("schema", self._schema())
        layout = self._services.schema.known
        if not (layout and has_celerys_tables(self._services, layout)):
            return
        later = self._rollout, self._heavy, self._rights, self._ids, self._expiry, self._chords
        for check in (*later, self._polling, self._notifications):
            yield from self._named(check.__name__.lstrip("_"), check())

    def _named(self, name: str, lines: Lines) -> list[Finding]:
        try:
            return [Finding(level, name, *rest) for level, *rest in lines]
        except SchemaError as error:
            return [Finding(ERROR, name, describe(error))]
        except exc.SQLAlchemyError as error:
            fix = "Grant this user SELECT, INSERT, UPDATE and DELETE on the backend's tables."
            return [Finding(ERROR, name, describe(error), fix)]

    def _app_settings(self) -> Lines:
        app = self._services.app
        trouble: list[tuple[str, ...]] = [
            (WARNING, f"{key} is no setting", f"Did you mean {meant}?")
            for key, meant in advice.misspelt(app)
        ]
        try:
            if self._may_write:  # in a command, where the tasks are not imported yet
                app.loader.import_default_modules()
        except ImportError as error:
            trouble.append(
                (WARNING, f"the tasks cannot be imported: {error}", "Run it where workers do.")
            )
        trouble += [
            (WARNING, message, "Until that is fixed, its results are kept for ever.")
            for message in advice.bad_lifetimes(app)
        ]
        known = (
            "none is misspelt" if knows_settings(app) else "defaults: pass -A to check the app's"
        )
        yield from trouble or [(OK, known)]

    def _schema(self) -> Lines:
        schema = self._services.schema
        layout = schema.accept_as_found()
        if layout.light_done:
            yield OK, f"at {layout.light} and {layout.heavy or 'no heavy revision'}"
            return
        missing, ref = schema.describe_missing(layout), schema.names.task
        if not layout.light and has_celerys_tables(self._services, layout):
            missing = advice.what_the_switch_does(self._services)
        may_migrate = partial(self._database.dialect.admin.may_migrate, schema=ref.schema)
        level = WARNING if layout.usable else ERROR
        if layout.on_worker_node:
            yield level, missing, ONLY_ON_COORDINATOR
        elif not self._settings.auto_migrate:
            yield level, f"{missing}, and database_auto_migrate is off", f"Run {MIGRATE}."
        elif not self._database.run(partial(may_migrate, table=ref.name)):
            fix = f"Run {MIGRATE} as the owner."
            yield level, f"{missing}, and this user may not change that", fix
        else:
            yield WARNING, missing, _SET_UP

    def _rollout(self) -> Lines:
        if advice.needs_rollout_settings(self._services):
            yield (
                WARNING,
                "db+ on Celery 5.5 or 5.6 seems to write here, and it can read only pickles",
                'Until its last process is gone, set result_serializer = "pickle", '
                'result_accept_content = ["json", "pickle"] and result_compression = None.',
            )

    def _heavy(self) -> Lines:
        from ..schema.migrator import is_heavy  # Alembic is slow to load

        with self._database.engine.connect() as connection:
            migrator = self._services.schema.migrator(connection)
            heavy = (each for each in migrator.pending() if is_heavy(each))
            pending = [migrator.explain(each) for each in heavy if migrator.has_work(each)]
        for step in pending:
            yield WARNING, f"pending {step}", f"Run {MIGRATE} at a quiet time."
        if not pending:
            yield OK, "no heavy change is pending"

    def _rights(self) -> Lines:
        if not self._may_write:
            return
        if refused := rights.refused(self._store):
            yield ERROR, next(iter(refused.values())), f"Grant {'; '.join(refused)}."
        else:
            yield OK, "this user can read and write every table"

    def _ids(self) -> Lines:
        trouble, schema = list[tuple[str, ...]](), self._services.schema
        for ref, share in ids_used(self._services, draw=self._may_write).items():
            if share >= 0.5:
                message = f"{ref} has used {min(share, 1):.0%} of its 32-bit ids"
                level = ERROR if share >= 1 else WARNING
                trouble.append((level, message, f"Run {MIGRATE} to widen them."))
        can_draw = self._may_write and self._store.layout.usable and not trouble
        for each in schema.names.refs if can_draw else ():
            if behind := self._database.run(partial(schema.ids_behind, ref=each)):
                message = f"the id sequence of {each} is {behind:,} behind its rows"
                trouble.append(
                    (WARNING, message, f"The next store moves it on, as does {MIGRATE}.")
                )
        yield from trouble or [(OK, "far from their limit")]

    def _expiry(self) -> Lines:
        if not knows_settings(self._services.app):
            yield OK, "not checked, since only the app knows how long to keep results: pass -A"
            return
        if count := overdue(self._services, _COUNT_LIMIT, _DAY_SECONDS):
            amount = f"{'at least ' * (count >= _COUNT_LIMIT)}{count:,}"
            fix = "Run `celery beat`, or `celery -A proj sqlresults cleanup` from cron."
            yield WARNING, f"{amount} rows expired over a day ago: is cleanup scheduled?", fix
        elif self._settings.expires and self._store.layout.usable:
            yield OK, "no expired rows are piling up"
        if not self._settings.expires:
            yield (
                WARNING,
                "result_expires is off, so results are kept and beat schedules no cleanup",
                "Set it, or schedule celery.backend_cleanup for the other expiry settings.",
            )

    def _chords(self) -> Lines:
        if has_chord_tables(self._store) and (count := ChordStore(self._store).total()):
            fix = "`celery sqlresults chords` lists them. Let them end before going back to db+."
            yield WARNING, f"{count} still open", fix
        else:
            yield OK, "none open"

    def _polling(self) -> Lines:
        if self._store.layout.usable and self._services.chords.rollout.started():
            yield (
                WARNING,
                "workers on db+ may still exist, so each chord also sends Celery's polling task",
                "Once none is left, run `celery -A proj sqlresults rollout end`.",
            )

    def _broker(self) -> Lines:
        if self._is_quick or not knows_settings(self._services.app):
            return
        name = "the fallback queue"
        try:
            name = (queue := self._services.fallback_queue).name
            call_with_deadline(queue.try_out, Deadline(_BROKER_SECONDS))
        except Exception as error:  # each transport has errors of its own
            cause = describe(error)
            message = f"this app cannot use {name}, where outcomes wait out an outage: {cause}"
            yield WARNING, message, advice.fallback_queue_fix(self._services.app, name)
        else:
            yield OK, f"outcomes can wait out an outage in {name}"

    def _notifications(self) -> Lines:
        if not self._may_write:
            return
        if not self._database.dialect.can_notify:
            yield OK, "this database has none, so waits poll"
            return
        with listening(self._store) as listen_connection:
            if listen_connection is not None:
                probe = notification(self._store.channel)
                self._database.run(lambda c: c.execute(probe, {"task_id": "(check)"}).all())
                deadline = Deadline(_NOTIFICATION_SECONDS)
                while deadline.left():
                    if "(check)" in listen_connection.receive(0.2):
                        yield OK, "they arrive"
                        return
        yield (
            WARNING,
            "they do not arrive, as through a connection pooler or on a standby, so waits poll",
            "For the quickest waits, connect the clients that wait straight to PostgreSQL.",
        )
