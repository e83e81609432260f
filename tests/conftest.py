import collections
import contextlib

import pytest
import sqlalchemy as sa

from celery_sqlresults.chords.sweeper import Sweeper
from celery_sqlresults.db.database import Database
from celery_sqlresults.runtime.forks import this_process

from .support import workload
from .support.databases import KINDS, empty_database, require
from .support.fleet import Fleet


def pytest_generate_tests(metafunc):
    """A test that uses a database runs on every kind, unless it is marked `on` some."""
    if "kind" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("on")
        metafunc.parametrize("kind", marker.args if marker else KINDS, scope="module")


@pytest.fixture(autouse=True)
def close_connections_afterwards():
    yield
    for each in list(this_process()._objects.values()):
        if isinstance(each, Sweeper):
            each._own.clear()
        elif isinstance(each, Database):
            each.close_idle()


@contextlib.contextmanager
def database_of(kind, folder):
    with pytest.MonkeyPatch.context() as patch, empty_database(kind, folder) as database:
        if kind == "generic":
            workload.use_generic_dialect(patch.setattr)
        yield database


@pytest.fixture
def database(kind, tmp_path):
    with database_of(kind, tmp_path) as database:
        yield database


def app_for(url, **conf):
    return workload.make_app(
        {"result_backend": f"sqlresults+{url}", "broker_url": "memory://"} | conf
    )


@pytest.fixture
def make_app(database):
    return lambda **conf: app_for(database.url, **conf)


@pytest.fixture
def app(make_app):
    return make_app()


@pytest.fixture
def backend(app):
    return app.backend


@pytest.fixture
def make_fleet(tmp_path):
    with contextlib.ExitStack() as stack:

        def make(where, **conf):
            generic = getattr(where, "kind", None) == "generic"
            return stack.enter_context(Fleet(where.url, tmp_path, generic, **conf))

        yield make


@pytest.fixture(scope="module")
def shared_fleet(kind, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with (
        database_of(kind, folder) as database,
        Fleet(database.url, folder, kind == "generic", result_extended=True) as fleet,
    ):
        fleet.database = database
        fleet.worker(concurrency=3)
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    """A prefork worker that a module's tests share, with an empty ledger."""
    (shared_fleet.folder / "ledger").unlink(missing_ok=True)
    return shared_fleet


@pytest.fixture
def private():
    """Starts a server or a cluster that the test is free to break."""
    with contextlib.ExitStack() as stack:

        def start(server_cls, *args, **settings):
            require(server_cls.available(), server_cls.__name__)
            return stack.enter_context(server_cls(*args, **settings))

        yield start


class Statements(collections.UserList):
    """A `database_engine_callback` that collects every statement sent."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __call__(self, engine):
        sa.event.listen(engine, "before_cursor_execute", lambda *event: self.append(event[2]))

    def starting(self, *words):
        return [each for each in self if each.lstrip().upper().startswith(words)]


@pytest.fixture
def statements():
    return Statements()
