"""ORM sessions for callers who ask for them, with the interface of Celery's SessionManager."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import sqlalchemy as sa
from kombu.utils.compat import register_after_fork
from sqlalchemy.orm import Session, sessionmaker

from .config import urls
from .config.settings import Settings
from .db.database import Database
from .models import Task
from .runtime.forks import this_process
from .schema.state import Schema


@contextlib.contextmanager
def session_cleanup(session: Session) -> Iterator[None]:
    """Close the session afterwards, which rolls back whatever was not committed."""
    with contextlib.closing(session):
        yield


class SessionManager:
    """Hands out sessions on this process's one pool for each database."""

    def __init__(
        self,
        engine_callback: Callable[[sa.Engine], object] | None = None,
        *,
        settings: Settings | None = None,
        task_cls: type[Task] = Task,
        app: object = None,
    ) -> None:
        self.engine_callback = engine_callback
        self.forked = False
        self.prepared = False
        self._settings = settings or Settings()
        self._task_cls = task_cls
        self._app = app  # each has an in-memory database of its own
        self._process = this_process()
        self._databases: dict[sa.Engine, Database] = {}
        register_after_fork(self, SessionManager._after_fork)

    def _after_fork(self) -> None:
        self.forked = True
        self._process = this_process()
        self._databases = {}

    def _database(
        self, dburi: str | sa.URL, short_lived: bool, options: dict[str, Any]
    ) -> Database:
        if self._process is not this_process():  # register_after_fork sees only billiard's forks
            self._after_fork()
        settings = dataclasses.replace(
            self._settings,
            engine_options=options,
            engine_callback=self.engine_callback,
            short_lived_sessions=short_lived,
        )
        database = Database.shared(urls.resolve(urls.tidy(dburi)), settings, self._app)
        self._databases[database.transactional] = database
        return database

    def get_engine(self, dburi: str | sa.URL, **kwargs: Any) -> sa.Engine:
        return self._database(dburi, self._settings.short_lived_sessions, kwargs).transactional

    def create_session(
        self, dburi: str | sa.URL, short_lived_sessions: bool = False, **kwargs: Any
    ) -> tuple[sa.Engine, sessionmaker[Session]]:
        engine = self._database(dburi, short_lived_sessions, kwargs).transactional
        return engine, sessionmaker(bind=engine)

    def session_factory(self, dburi: str | sa.URL, **kwargs: Any) -> Session:
        engine, make_session = self.create_session(dburi, **kwargs)
        self.prepare_models(engine)
        return make_session()

    def prepare_models(self, engine: sa.Engine) -> None:
        """Apply the light migrations, retrying with back-off while other processes do the same."""
        names = self._settings.names
        if database := self._databases.get(engine):
            schema = Schema.shared(database, names, self._task_cls)
        else:
            autocommitting = engine.execution_options(isolation_level="AUTOCOMMIT")
            schema = Schema(autocommitting, engine, names, self._task_cls)
        schema.layout(self._settings.auto_migrate)
        self.prepared = True

    def invalidate(self, dburi: str | sa.URL) -> None:
        """Close the idle connections to a database."""
        url = urls.resolve(urls.tidy(dburi))
        for database in self._databases.values():
            if database.engine.url == url and self._process is this_process():
                database.reaper.close_idle()
