import collections
import contextlib
import re

import pytest
import sqlalchemy as sa

from celery_sqlresults.db import dialects
from celery_sqlresults.db.database import Database
from celery_sqlresults.db.dialects import BY_NAME
from celery_sqlresults.runtime.forks import this_process
from celery_sqlresults.waiting import Watcher

from .support import workload
from .support.databases import (
    CHOSEN,
    FAMILIES,
    KINDS,
    Kind,
    chosen_class,
    empty_database,
    is_found,
    require,
    stop_servers,
)
from .support.fleet import Fleet
from .support.members import has_worker
from .support.servers import wait_until

# A test gets these markers from the fixtures that it uses, and one for its kind of database.
MARKED_BY_FIXTURES = {
    "worker": {"make_fleet", "shared_fleet"},
    "server": {"private", "servers", "coordinator", "own_cluster", "browser", "keys"},
}


def is_core(node):
    """Whether the further kinds run a test by default: it is marked so, or names one of them."""
    on = node.get_closest_marker("on")
    return bool(node.get_closest_marker("core") or (on and FAMILIES.keys() & on.args))


def derived_markers(item):
    for marker, fixtures in MARKED_BY_FIXTURES.items():
        if fixtures & set(item.fixturenames):
            yield marker
    if is_core(item):
        yield "core"
    if kind := kind_of(item):
        yield kind
        on = item.get_closest_marker("on")
        if kind != "sqlite":
            yield "server"
        elif on is None or "postgresql" in on.args:
            yield "repeat"


def kind_of(item):
    return item.callspec.params["kind"] if "kind" in item.fixturenames else None


def pytest_configure(config):
    if unknown := set(CHOSEN) - {*KINDS, *FAMILIES}:
        raise pytest.UsageError(f"TEST_KINDS has {unknown}; choose from {(*KINDS, *FAMILIES)}")
    for name in (*KINDS, *FAMILIES):
        config.addinivalue_line("markers", f"{name}: runs on this kind of database (derived)")
    config.add_cleanup(stop_servers)


def pytest_generate_tests(metafunc):
    """A test that uses a database runs on every kind, unless it is marked `on` some."""
    if "kind" not in metafunc.fixturenames:
        return
    marker = metafunc.definition.get_closest_marker("on")
    named, excepted = (marker.args, marker.kwargs.get("but", ())) if marker else (KINDS, ())
    further = [name for name, family in FAMILIES.items() if family in named and name not in named]
    if not CHOSEN:
        further = filter(is_found, further) if is_core(metafunc.definition) else ()
    names = [name for name in (*named, *further) if name not in excepted]
    metafunc.parametrize("kind", names, indirect=True, scope="module")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    left_out = []
    for item in items:
        for marker in derived_markers(item):
            item.add_marker(marker)
        if CHOSEN and kind_of(item) not in (None, *CHOSEN):
            left_out.append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter):
    for name in () if CHOSEN else FAMILIES:
        if not is_found(name):
            terminalreporter.line(f"SKIPPED {name}: not found; set TEST_{name.upper()}")


@pytest.fixture(scope="module")
def kind(request):
    return Kind(request.param)


@pytest.fixture(autouse=True)
def close_connections_afterwards():
    yield
    for each in list(this_process()._objects.values()):
        if isinstance(each, Watcher | Database):
            each.close()


@pytest.fixture(autouse=True)
def own_dialects(request, monkeypatch):
    """A module's generic fleet outlives its tests, and must not change the dialect of others."""
    if "kind" not in request.fixturenames:
        monkeypatch.setattr(dialects, "BY_NAME", BY_NAME)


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
        wait_until(lambda: has_worker(fleet.app), "the worker to reach the database")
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
            server_cls = chosen_class(server_cls)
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
        """Those that start with one of the words, even after MariaDB's SET STATEMENT ... FOR."""
        bare = (re.sub(r"^\s*(SET STATEMENT .*? FOR )?", "", each) for each in self)
        return [each for each in bare if each.upper().startswith(words)]


@pytest.fixture
def statements():
    return Statements()
