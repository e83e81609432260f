import enum
import pickle
import subprocess
import sys
import threading
import uuid
from datetime import timedelta
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from celery.app.task import Context
from celery.backends.database import DatabaseBackend as CeleryBackend
from celery.exceptions import BackendStoreError, ImproperlyConfigured
from kombu.exceptions import ContentDisallowed, DecodeError, EncodeError

import celery_sqlresults
from celery_sqlresults import DatabaseBackend, Task, TaskExtended, ValueTooLargeError
from celery_sqlresults.errors import ReportedError
from celery_sqlresults.models import utcnow
from tests.conftest import app_for
from tests.support.databases import KINDS
from tests.support.servers import MariaDB, Postgres, wait_until

pytestmark = [pytest.mark.core, pytest.mark.oldest]


def request(**fields):
    return Context(
        {"task": "add", "args": [1, 2], "kwargs": {"z": 3}, "hostname": "w@h", "retries": 2},
        **{"delivery_info": {"routing_key": "sums"}, "parent_id": "p", "group": "g", **fields},
    )


def test_result_is_stored_read_and_forgotten(app, backend):
    assert (backend.get_state("t"), backend.task_result_exists("t")) == ("PENDING", False)
    backend.store_result("t", {"done": 1}, "PROGRESS")
    meta = backend.get_task_meta("t")
    assert (meta["status"], meta["result"], meta["date_done"]) == ("PROGRESS", {"done": 1}, None)
    backend.mark_as_done("t", [1, "two"])
    assert app.AsyncResult("t").get() == [1, "two"]
    assert abs(app.AsyncResult("t").date_done - utcnow()) < timedelta(minutes=1)
    assert backend.task_result_exists("t")
    app.AsyncResult("t").forget()
    assert not backend.task_result_exists("t")


def test_failure_keeps_exception_and_traceback(app, backend):
    backend.mark_as_failure("t", KeyError("boom"), "Traceback: here")
    assert app.AsyncResult("t").traceback == "Traceback: here"
    with pytest.raises(KeyError, match="boom"):
        app.AsyncResult("t").get()


@pytest.mark.on(*KINDS, but=("citus",))  # where a writer also looks for listeners
def test_store_and_read_are_one_statement_each(make_app, statements, kind):
    backend = make_app(database_engine_callback=statements).backend
    statements.clear()
    backend.mark_as_done("t", 1)
    assert len(statements) == (2 if kind == "generic" else 1)
    statements.clear()
    assert backend.get_result("t") == 1
    assert len(statements) == 1


def test_late_writes_keep_stored_success(backend):
    backend.mark_as_done("t", "first")
    before = backend.get_task_meta("t")
    backend.mark_as_done("t", "second")
    backend.mark_as_failure("t", KeyError(), "late")
    backend.store_result("t", None, "STARTED")
    assert backend.get_task_meta("t") == before


def test_success_stands_whoever_races_it(app):
    ids = [f"t{n}" for n in range(30)]
    states, errors = ["SUCCESS", "STARTED", "RETRY", "PROGRESS"], []
    start = threading.Barrier(len(states), timeout=60)

    def write(state):
        try:
            for task_id in ids:
                start.wait()
                app.backend.store_result(task_id, None if state == "RETRY" else state, state)
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=write, args=[state]) for state in states]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert not errors
    metas = app.backend.get_task_metas(ids).values()
    assert {(meta["status"], meta["result"]) for meta in metas} == {("SUCCESS", "SUCCESS")}


def test_ids_that_differ_slightly_are_different_tasks(app, backend):
    ids = ["abc", "ABC", "abc ", "\u00e1bc", "\U0001f600", "\U0001f601", "", "%s'; --", "x" * 155]
    for task_id in ids:
        backend.mark_as_done(task_id, task_id)
        app.GroupResult(task_id, [app.AsyncResult(f"<{task_id[:9]}>")]).save()
    assert [backend.get_result(task_id) for task_id in ids] == ids
    assert [backend.restore_group(each)[0].id for each in ids] == [f"<{e[:9]}>" for e in ids]
    backend.forget("ABC")
    assert [each for each in ids if not backend.task_result_exists(each)] == ["ABC"]


@pytest.mark.parametrize(
    ("task_id", "cause"), [("x" * 156, "155"), ("a\0", "NUL"), ("\ud800", "NUL")]
)
def test_unusable_id_is_refused_at_once(app, backend, task_id, cause):
    send = lambda task_id: app.send_task("echo", task_id=task_id)  # noqa: E731
    for use in (lambda task_id: backend.mark_as_done(task_id, 1), backend.get_state, send):
        with pytest.raises(ValueError, match=cause):
            use(task_id)


def test_ids_and_states_of_other_types_are_taken_as_text(app, backend):
    class State(str, enum.Enum):
        HALF = "HALF"

    task_id = uuid.uuid4()
    backend.store_result(task_id, 1, State.HALF)
    assert backend.get_state(str(task_id)) == "HALF"
    backend.store_result(task_id, 2, None)  # update_state(meta=...) with no state
    backend.mark_as_done(task_id, 3)
    assert app.AsyncResult(task_id).get() == 3
    with pytest.raises(ValueError, match="50"):
        backend.store_result("t", 1, "S" * 51)


def test_update_state_outside_a_worker_stores_nothing(app, database):
    app.tasks["report"].update_state(state="PROGRESS")
    assert database.ids() == set()


def test_big_values_and_long_names_are_stored_whole(make_app):
    backend = make_app(result_extended=True).backend
    value, traceback, name = "v" * 3_000_000, "\U0001f600" * 200_000, "n" * 200
    backend.store_result("t", value, "SUCCESS", traceback, request(task=name, hostname=name))
    meta = backend.get_task_meta("t")
    assert (meta["result"], meta["traceback"], meta["name"]) == (value, traceback, name)


@pytest.mark.on("mariadb")
@pytest.mark.parametrize("driver", ["pymysql", "mysqldb"])
def test_big_binary_value_is_stored_by_either_driver(database, driver):
    pytest.importorskip("MySQLdb" if driver == "mysqldb" else driver)
    url = sa.make_url(database.url).set(drivername=f"mysql+{driver}", query={})
    backend = app_for(url.render_as_string(False), result_serializer="pickle").backend
    value = bytes(range(256)) * 12_000
    backend.mark_as_done("t", value)
    assert backend.get_result("t") == value
    too_many = database.scalar("SELECT @@max_allowed_packet") // len(value) + 1
    with pytest.raises(ValueTooLargeError, match="max_allowed_packet"):
        backend.mark_as_done("huge", value * too_many)


@pytest.mark.on("postgresql")
def test_failure_is_recorded_though_the_encoding_cannot_hold_its_traceback(make_app):
    options = {"connect_args": {"client_encoding": "latin1"}}
    backend = make_app(database_engine_options=options).backend
    backend.mark_as_failure("t", KeyError("\u20ac"), "\u20ac")
    assert (backend.get_result("t").args, "encoding" in backend.get_traceback("t")) == (
        ("\u20ac",),
        True,
    )


@pytest.mark.on("mariadb")
def test_value_past_the_packet_limit_fails_the_task_and_names_the_limit(make_app, database):
    huge = "\\" * database.scalar("SELECT @@max_allowed_packet")
    backend = make_app(result_extended=True).backend
    with pytest.raises(ValueTooLargeError, match="max_allowed_packet"):
        backend.mark_as_done("result", huge)
    assert backend.get_state("result") == "FAILURE"
    assert "max_allowed_packet" in str(backend.get_result("result"))

    backend.mark_as_done("args", 5, request(args=[huge]))
    assert backend.get_result("args") == 5
    backend.mark_as_failure("traceback", KeyError("kept"), huge)
    assert repr(backend.get_result("traceback")) == "KeyError('kept')"
    assert "max_allowed_packet" in backend.get_traceback("traceback")
    backend.mark_as_failure("exception", KeyError(huge))
    assert "max_allowed_packet" in str(backend.get_result("exception"))


def test_nul_and_surrogates_in_text_are_escaped(make_app):
    backend, text = make_app(result_extended=True).backend, "a\0b\udc80"
    fields = request(task=text, hostname=text, delivery_info={"routing_key": text}, parent_id=text)
    backend.mark_as_failure("t", KeyError(text), text, fields)
    meta = backend.get_task_meta("t")
    assert (meta["status"], meta["result"].args) == ("FAILURE", (text,))
    columns = "traceback", "name", "worker", "queue", "parent_id"
    assert {meta[column] for column in columns} == {r"a\x00b\udc80"}


@pytest.mark.on("postgresql", "mariadb", "generic")
def test_ids_go_past_32_bits(backend, database):
    database.set_last_id(2147483647)
    backend.mark_as_done("t", 1)
    assert database.scalar("SELECT id FROM celery_taskmeta") == 2**31


@pytest.mark.on("postgresql", "mariadb")
def test_id_that_another_row_has_never_overwrites_that_row(backend, database, kind):
    if kind == "mariadb":
        database.sql("ALTER TABLE celery_taskmeta MODIFY id BIGINT AUTO_INCREMENT")
    database.sql("INSERT INTO celery_taskmeta (id, task_id, status) VALUES (1, 'other', 'STARTED')")
    backend.mark_as_done("t", 1)
    assert (backend.get_state("other"), backend.get_state("t")) == ("STARTED", "SUCCESS")


def test_unserializable_result_is_a_failure_that_names_the_setting(backend):
    with pytest.raises(EncodeError, match="result_serializer"):
        backend.mark_as_done("t", {1, 2})
    assert backend.get_state("t") == "FAILURE"
    assert "result_serializer" in str(backend.get_result("t"))


def test_unserializable_arguments_do_not_cost_the_result(make_app):
    backend = make_app(result_extended=True).backend
    backend.mark_as_done("t", 1, request(args=[object()]))
    meta = backend.get_task_meta("t")
    assert (meta["result"], meta["args"], meta["kwargs"]) == (1, None, {"z": 3})


def test_extended_fields_children_and_stamps(make_app):
    app = make_app(result_extended=True)
    fields = request(stamped_headers=["tenant", "status"], stamps={"tenant": "a", "status": "x"})
    fields.children.append(app.AsyncResult("child"))
    app.backend.store_result("t", None, "STARTED", request=fields)
    started = app.backend.get_task_meta("t")
    app.backend.mark_as_done("t", 3, fields)
    meta, result = app.backend.get_task_meta("t"), app.AsyncResult("t")
    assert (result.name, result.args, result.kwargs) == ("add", [1, 2], {"z": 3})
    assert (result.worker, result.retries, result.queue) == ("w@h", 2, "sums")
    assert (result.children, result.state) == ([app.AsyncResult("child")], "SUCCESS")
    assert (meta["tenant"], meta["parent_id"], meta["group_id"]) == ("a", "p", "g")
    assert started["date_created"] == meta["date_created"] <= meta["date_started"]
    assert started["date_started"] == meta["date_started"] < meta["date_done"]


def test_every_form_of_request_is_understood(make_app):
    from celery.worker.request import Request

    app = make_app(result_extended=True)
    message = SimpleNamespace(
        headers={"id": "worker", "task": "add", "retries": 1},
        properties={},
        delivery_info={"routing_key": "sums"},
        body=b"",
        payload=([1, 2], {}, {}),
        content_type=None,
        content_encoding=None,
    )
    forms = {"worker": Request(message, app=app), "bare": SimpleNamespace(name="add"), "none": None}
    for task_id, form in forms.items():
        app.backend.store_result(task_id, 1, "SUCCESS", request=form)
    assert [app.AsyncResult(task_id).name for task_id in forms] == ["add", "add", None]
    assert (app.AsyncResult("worker").args, app.AsyncResult("worker").retries) == ([1, 2], 1)


def test_extended_switches_on_and_off_without_ddl(make_app, statements):
    make_app().backend.mark_as_done("plain", 1, request())
    extended = make_app(result_extended=True, database_engine_callback=statements)
    extended.backend.mark_as_done("extended", 2, request())
    assert (extended.AsyncResult("plain").name, extended.AsyncResult("extended").name) == (
        None,
        "add",
    )
    assert make_app().AsyncResult("extended").get() == 2
    assert not statements.starting("CREATE", "ALTER")


def test_group_is_saved_replaced_and_deleted(app, backend):
    app.GroupResult("g", [app.AsyncResult("a")]).save()
    inner = app.GroupResult("inner", [app.AsyncResult("b", parent=app.AsyncResult("a"))])
    later = app.GroupResult("g", [inner, app.AsyncResult("c")])
    later.save()
    assert backend.restore_group("g").as_tuple() == later.as_tuple()
    assert backend.restore_group("g")[1].backend is backend
    later.delete()
    assert backend.restore_group("g") is None


@pytest.mark.on("postgresql")
def test_pickled_result_objects_carry_no_password(database):
    url = sa.make_url(database.url)
    url = url.set(password=url.password or "hunter2")
    conf = {"result_serializer": "pickle", "result_accept_content": ["pickle"]}
    app = app_for(url.render_as_string(hide_password=False), **conf)
    saved = app.GroupResult("g", [app.AsyncResult("a")])
    saved.save()
    app.backend.mark_as_done("t", {"next": [app.AsyncResult("a"), saved]})
    for table in ("celery_taskmeta", "celery_tasksetmeta"):
        assert url.password.encode() not in bytes(database.scalar(f"SELECT result FROM {table}"))
    assert app.backend.restore_group("g") == saved
    assert app.backend.get_result("t") == {"next": [app.AsyncResult("a"), saved]}


def test_row_is_read_with_the_serializer_that_wrote_it(make_app):
    make_app().backend.mark_as_done("t", 5)
    both = make_app(result_serializer="msgpack", result_accept_content=["json", "msgpack"])
    assert both.AsyncResult("t").get() == 5
    with pytest.raises(ContentDisallowed, match=r"application/json.*result_accept_content"):
        make_app(result_serializer="msgpack", result_accept_content=["msgpack"]).AsyncResult(
            "t"
        ).get()


def test_compressed_and_plain_rows_are_read_by_any_reader(make_app, database):
    packed, plain = make_app(result_compression="gzip").backend, make_app().backend
    packed.mark_as_done("packed", "a" * 100_000)
    assert len(database.scalar("SELECT result FROM celery_taskmeta")) < 1000
    plain.mark_as_done("plain", "b")
    assert (plain.get_result("packed"), packed.get_result("plain")) == ("a" * 100_000, "b")


def test_one_unreadable_row_does_not_spoil_a_bulk_read(app, backend, database):
    for task_id in "abc":
        backend.mark_as_done(task_id, task_id)
    backend.store_result("d", {"exc_type": "system", "exc_module": "os"}, "FAILURE")
    database.sql("UPDATE celery_taskmeta SET result = :bytes WHERE task_id = 'b'", bytes=b"{\xff")
    metas = backend.get_task_metas(list("abcde"))
    assert [key for key, meta in metas.items() if meta.get("unreadable")] == ["b", "d"]
    assert (metas["c"]["result"], metas["e"]["status"]) == ("c", "PENDING")
    group = app.GroupResult("g", [app.AsyncResult(task_id) for task_id in "abc"])
    a, b, c = group.get(propagate=False)
    assert (a, type(b), c) == ("a", DecodeError, "c")
    with pytest.raises(DecodeError, match="Task b"):
        backend.get_task_meta("b")
    database.sql(
        "UPDATE celery_taskmeta SET result = :b WHERE task_id = 'b'", b=pickle.dumps(print)
    )
    assert [type(value) for value in group.get(propagate=False)] == [str, ContentDisallowed, str]


@pytest.mark.parametrize(
    ("server_cls", "driver", "zone"),
    [
        (Postgres, "psycopg", {"timezone": "America/Los_Angeles"}),
        (Postgres, "psycopg2", {"timezone": "America/Los_Angeles"}),
        (MariaDB, "pymysql", {"default_time_zone": "-08:00"}),
        (MariaDB, "mysqldb", {"default_time_zone": "-08:00"}),
    ],
)
def test_dates_are_utc_whatever_the_zones(private, server_cls, driver, zone):
    pytest.importorskip("MySQLdb" if driver == "mysqldb" else driver)
    server = private(server_cls, **zone)
    app = app_for(server.url.replace(":", f"+{driver}:", 1), timezone="Asia/Tokyo")
    app.backend.mark_as_done("t", 1)
    [(stored,)] = server.sql("SELECT date_done FROM celery_taskmeta")
    for date in (stored, app.AsyncResult("t").date_done):
        assert abs(date - utcnow()) < timedelta(minutes=1)


def test_airflows_way_of_reading_works(backend):
    backend.mark_as_done("a", {"n": 1})
    backend.mark_as_failure("b", KeyError("boom"))
    assert isinstance(backend, CeleryBackend)
    session = backend.ResultSession()
    with celery_sqlresults.session_cleanup(session):
        query = sa.select(backend.task_cls).where(backend.task_cls.task_id.in_(["a", "b"]))
        rows = session.scalars(query.order_by("task_id")).all()
    a, b = (backend.meta_from_decoded(row.to_dict()) for row in rows)
    assert (a["result"], b["status"], repr(b["result"])) == (
        {"n": 1},
        "FAILURE",
        "KeyError('boom')",
    )


def test_sessions_have_real_transactions(backend):
    for commit in (False, True):
        with backend.ResultSession() as session:
            session.add(backend.task_cls("t"))
            session.flush()
            if commit:
                session.commit()
        assert backend.task_result_exists("t") is commit
    backend.mark_as_done("after", 1)  # the connection is back to autocommitting
    backend.session_manager.invalidate(backend.url)
    assert backend.get_result("after") == 1


class TenantTask(TaskExtended):
    tenant = sa.Column(sa.String(20))

    def to_dict(self):
        return {**super().to_dict(), "tenant": self.tenant}


class TenantBackend(DatabaseBackend):
    task_cls = TenantTask

    def _update_result(self, task, result, state, traceback=None, request=None):
        super()._update_result(task, result, state, traceback, request)
        task.tenant = f"of {task.task_id}"


def test_subclass_stores_columns_of_its_own(app, backend, database):
    wider = TenantBackend(app=app, url=database.url)
    wider.store_result("t", None, "STARTED")
    wider.mark_as_done("t", 1)
    assert wider.get_task_meta("t")["tenant"] == "of t"
    assert "tenant" not in backend.task_cls.__table__.c


@pytest.mark.on("sqlite")
def test_subclass_can_wrap_encoding(app, database):
    class Reversing(DatabaseBackend):
        def encode(self, data):
            return super().encode(data)[::-1]

        def decode(self, payload):
            return super().decode(payload[::-1])

    backend = Reversing(app=app, url=database.url)
    backend.mark_as_done("t", [1, 2])
    assert database.scalar("SELECT result FROM celery_taskmeta") == b"]2 ,1["
    assert backend.get_result("t") == [1, 2]


@pytest.mark.on("sqlite")
def test_waits_go_through_a_subclasss_way_of_reading(app, database):
    class Fetching(DatabaseBackend):
        def _get_task_meta_for(self, task_id):
            return {**super()._get_task_meta_for(task_id), "result": "fetched"}

    backend = Fetching(app=app, url=database.url)
    backend.mark_as_done("t", "a pointer")
    assert app.AsyncResult("t", backend=backend).get(timeout=60) == "fetched"


@pytest.mark.on("postgresql")
def test_listener_added_to_a_used_engine_sees_every_statement(make_app, statements):
    engines = []
    backend = make_app(database_engine_callback=engines.append).backend
    backend.mark_as_done("before", 1)
    statements(engines[0])
    backend.mark_as_done("after", 1)
    assert len(statements) == 1


def test_celerys_own_models_are_refused_by_name():
    class Mixed(DatabaseBackend):
        task_cls = CeleryBackend.task_cls

    with pytest.raises(ImproperlyConfigured, match="task_cls"):
        Mixed(app=app_for("sqlite://"), url="sqlite://")


def test_configure_changes_nothing_global():
    bound = Task.configure(schema="s", name="t")
    assert (bound.__table__.fullname, Task.__table__.fullname) == ("s.t", "celery_taskmeta")
    assert bound is Task.configure(schema="s", name="t")
    assert isinstance(bound("id"), Task)


@pytest.mark.on("sqlite")
def test_backend_and_results_can_be_pickled(make_app):
    app = make_app(result_expires=60, database_engine_options={"pool_size": 1})
    app.set_current()
    app.backend.mark_as_done("t", 7)
    copy = pickle.loads(pickle.dumps(app.backend))
    assert (type(copy), copy.expires, copy.pool_stats()["size"]) == (
        DatabaseBackend,
        timedelta(seconds=60),
        1,
    )
    assert pickle.loads(pickle.dumps(app.GroupResult("g", [app.AsyncResult("t")]))).get() == [7]


def test_sent_task_is_recorded_and_never_overwrites(make_app):
    app = make_app(database_track_sent=True, result_extended=True)
    queued, ignored = app.tasks["add"].delay(1, 2), app.tasks["quiet"].delay(1)
    wait_until(lambda: app.backend.task_result_exists(queued.id), "the row")
    assert (queued.state, queued.name, queued.args) == ("PENDING", "add", [1, 2])
    assert not app.backend.task_result_exists(ignored.id)
    app.backend.store_result("running", None, "STARTED")
    assert app.tasks["add"].apply_async((1, 2), task_id="running").state == "STARTED"
    untracked = make_app()
    assert not untracked.backend.task_result_exists(untracked.tasks["add"].delay(1, 2).id)


@pytest.mark.on("sqlite", "postgresql", but=("citus",))  # which refuses that index
def test_errors_have_the_types_that_db_plus_gives(make_app, database):
    always, never = (make_app(result_backend_always_retry=flag).backend for flag in (True, False))
    database.sql("CREATE UNIQUE INDEX celery_taskmeta_once ON celery_taskmeta (status)")
    always.mark_as_done("first", 1)
    with pytest.raises(BackendStoreError, match="celery_taskmeta"):
        always.mark_as_done("t", 1)
    with pytest.raises(sa.exc.DatabaseError, match="celery_taskmeta"):
        never.mark_as_done("t", 1)


def test_public_names_resolve_and_the_command_plugin_is_light():
    assert all(getattr(celery_sqlresults, name) for name in celery_sqlresults.__all__)
    code = "import sys, celery_sqlresults.cli; print({'sqlalchemy', 'alembic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("meta", [{"step": 2}, "text", [1], 7, None])
def test_failure_reported_with_a_plain_value_is_a_failure_that_holds_it(app, backend, meta):
    backend.store_result("t", meta, "FAILURE")
    assert (app.AsyncResult("t").state, app.AsyncResult("t").result.args) == ("FAILURE", (meta,))
    with pytest.raises(ReportedError):
        app.GroupResult("g", [app.AsyncResult("t")]).get(timeout=60)


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("named", [None, "logical"])
def test_schema_translation_is_followed(make_app, database, named):
    database.start_without_tables()
    options = {"execution_options": {"schema_translate_map": {named: "tenant"}}}
    schemas = {"task": named, "group": named}
    app = make_app(database_engine_options=options, database_table_schemas=schemas)
    app.backend.mark_as_done("t", 1)
    assert (app.AsyncResult("t").get(timeout=60), database.tables()) == (1, set())
    assert database.scalar("SELECT task_id FROM tenant.celery_taskmeta") == "t"
    with app.backend.ResultSession() as session:
        assert session.query(app.backend.task_cls).count() == 1
