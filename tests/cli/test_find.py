import json
import pickle
import random
import re
import uuid
from datetime import timedelta

import pytest
import sqlalchemy as sa
from celery.app.task import Context
from celery.utils.saferepr import saferepr

from celery_sqlresults import migrate, operations, stats
from celery_sqlresults.config import Settings
from celery_sqlresults.encoding.metas import checksum
from celery_sqlresults.models import OPTIONAL_COLUMNS, utcnow
from celery_sqlresults.operations import FilterError, Filters
from celery_sqlresults.results import requests, search
from celery_sqlresults.results.reading import Reader
from celery_sqlresults.schema.state import forget_layouts
from tests.cli.running import listed, objects, run
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.results.test_expiry import fill
from tests.web.support import copy_row, store

ORDER = uuid.UUID(int=7)
CALLS = {
    "42": {"customer_id": 42, "paid": True},
    "text": {"customer_id": "42", "note": "a=b é", "ids": [1, 2]},
    "421": {"customer_id": 421, "ids": [1], "price": 1.5},
    "other key": {"id": 42, "paid": None, "nested": {"customer_id": 42}},
}


class Declined(KeyError):
    pass


def store_calls(backend):
    errors = KeyError("a"), Declined("b"), ValueError("KeyError"), None
    for (task_id, kwargs), error in zip(CALLS.items(), errors, strict=True):
        request = Context(task="charge", args=[], kwargs=kwargs)
        if error:
            backend.mark_as_failure(task_id, error, request=request)
        else:
            backend.mark_as_done(task_id, {"exc_type": "KeyError"}, request)


def assert_finds(backend):
    expected = [
        ({"arg": "customer_id=42"}, {"42", "text"}),
        ({"arg": {"customer_id": 421}}, {"421"}),
        ({"arg": ["customer_id = 42", "paid=True"]}, {"42"}),
        ({"arg": "paid=null"}, {"other key"}),
        ({"arg": "paid=1"}, set()),
        ({"arg": "note=a=b é"}, {"text"}),
        ({"arg": "ids=[1,2]"}, {"text"}),
        ({"arg": "price=1.50"}, {"421"}),
        ({"arg": "customer_id=4%"}, set()),
        ({"error": "KeyError"}, {"42"}),
        ({"error": ValueError}, {"421"}),
        ({"error": "tests.declined"}, {"text"}),
        ({"error": "requests.Declined"}, set()),
        ({"error": "*Error", "arg": "customer_id=42"}, {"42"}),
    ]
    found = [(each, {m["task_id"] for m in backend.search(**each)}) for each, _ in expected]
    assert found == expected
    counted = {each["error"]: each["tasks"] for each in stats(backend.app)["failures"]}
    assert counted == {"KeyError": 1, "Declined": 1, "ValueError": 1}


@pytest.mark.on("sqlite", "postgresql", "mariadb")
@pytest.mark.parametrize(
    ("serializer", "compression"), [("json", None), ("pickle", "gzip"), ("msgpack", "bzip2")]
)
def test_find_by_argument_and_error(make_app, database, serializer, compression):
    backend = make_app(
        result_extended=True,
        result_serializer=serializer,
        result_accept_content=[serializer],
        result_compression=compression,
    ).backend
    store_calls(backend)
    assert_finds(backend)
    # As another writer leaves them: of an earlier write, and no longer true.
    stale = {"exc_type": "Stale", "kwargs_digest": "-", "date_described": utcnow() - timedelta(1)}
    database.sql(database.table().update().values(stale))
    assert_finds(backend)


def test_rows_that_cannot_match_are_not_fetched(make_app, monkeypatch):
    backend, decoded = make_app(result_extended=True).backend, []
    store_calls(backend)
    decode = Reader.decode_column
    monkeypatch.setattr(
        Reader,
        "decode_column",
        lambda s, row, v: decoded.append(row["task_id"]) or decode(s, row, v),
    )
    assert len([*backend.search(arg="customer_id=421"), *backend.search(error="Declined")]) == 2
    assert decoded == ["421", "text"]


@pytest.mark.on("postgresql")
def test_everything_works_without_the_later_columns(backend, make_app, database):
    for column in OPTIONAL_COLUMNS:
        database.sql(f"ALTER TABLE celery_taskmeta DROP COLUMN {column}")
    database.sql("UPDATE celery_taskmeta_version SET version_num = left(version_num, -1) || '2'")
    forget_layouts()
    app = make_app(result_extended=True, database_auto_migrate=False)
    store_calls(app.backend)
    assert_finds(app.backend)
    assert listed(app, "--arg customer_id=421 --error valueerror") == ["421"]
    assert app.backend.cleanup()["tasks"] == 0


@pytest.mark.on("sqlite")
def test_bad_filter_names_its_field(make_app):
    app = make_app(result_extended=True)
    app.backend.mark_as_done("t", 1, Context(kwargs={"order": ORDER}))
    assert listed(app, f"--arg order={ORDER}") == ["t"]
    for option, typed in [("--arg", "42"), ("--since", "01/02/2026"), ("--name", " ")]:
        assert option in run(app, ["list", option, typed], status=2)
    assert "result_extended" in run(make_app(), "list --arg a=1", status=1)
    with pytest.raises(FilterError) as raised:
        operations.page(operations.services_for(app), Filters(), after="1; DROP")
    assert raised.value.field == "after"


def test_pages_follow_one_another_and_leave_large_values(make_app, database):
    app = make_app(result_extended=True)
    fill(database, app.backend, 6)
    app.backend.mark_as_failure("large", KeyError("x" * 500), request=Context(args=[1]))
    database.sql("UPDATE celery_taskmeta SET status = 'REVOKED' WHERE task_id IN ('t1', 't4')")
    database.sql("UPDATE celery_taskmeta SET date_done = NULL WHERE task_id < 't3' AND id < 5")
    services, filters = (
        operations.services_for(app),
        Filters.read(state="success,failed revoked", name=""),
    )
    pages = [operations.page(services, filters, size=2, largest=100)]
    while pages[-1].next:
        pages.append(operations.page(services, filters, pages[-1].next, size=2))
    ids = [[task.id for task in page.tasks] for page in pages]
    assert ids == [["large", "t5"], ["t4", "t3"], ["t2", "t1"], ["t0"]]
    large = pages[0].tasks[0]
    assert (large.meta["result"], large.meta["args"], large.omitted["result"] > 500) == (
        None,
        [1],
        True,
    )


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_odd_row_is_shown_as_unreadable_and_ends_nothing(make_app, database, kind, monkeypatch):
    monkeypatch.setattr(search, "PAGE_SIZE", 2)
    app = make_app(result_accept_content=["json", "pickle"])
    fill(database, app.backend, 7)
    loop = []
    loop += [loop, loop]
    payload, table = pickle.dumps(loop), database.table()
    as_pickle = {"content_type": "application/x-python-serialize", "result": payload}
    update = table.update().where(table.c.task_id == "t0")
    database.sql(update.values(**as_pickle, checksum=checksum("SUCCESS", payload)))
    odd = {"sqlite": "'infinity'", "postgresql": "'infinity'", "mariadb": "'0000-00-00'"}[kind]
    database.sql(
        f"UPDATE {'IGNORE' * (kind == 'mariadb')} celery_taskmeta "
        f"SET date_done = {odd} WHERE task_id IN ('t1', 't2', 't3')"
    )
    unreadable = {"t0", "t1", "t2", "t3"}
    if kind == "sqlite":  # the others refuse to store it
        database.sql("UPDATE celery_taskmeta SET traceback = CAST(x'ff' AS TEXT) WHERE id = 6")
        unreadable.add("t5")
    found = objects(app, "list --limit 0")
    assert sorted(each["task_id"] for each in found) == [f"t{n}" for n in range(7)]
    assert {each["task_id"] for each in found if each.get("unreadable")} == unreadable
    assert run(app, "list").count("unreadable") == len(unreadable)
    assert len(list(app.backend.search())) == objects(app, "stats")[0]["tasks"] == 7
    for task_id in unreadable:
        assert "cannot be read" in run(app, f"show {task_id}")


def argument(chance, depth=0):
    count = range(chance.randrange(5))
    kind = chance.randrange(5 if depth < 3 else 3)
    if kind == 3:
        return tuple(argument(chance, depth + 1) for _ in count)
    if kind == 4:
        return {chance.choice([n, f"k{n}"]): argument(chance, depth + 1) for n in count}
    text = "".join(chance.choices("ab'.\n\\é ", k=chance.choice([3, 400, 1020])))
    return [None, chance.random(), text][kind]


def test_only_a_callers_own_repr_is_taken_for_a_mask():
    app, chance = app_for("sqlite://"), random.Random(1)

    def stored(args, argsrepr=None):
        headers = app.amqp.as_task_v2("t", "add", args, argsrepr=argsrepr).headers
        request = Context(headers, args=json.loads(json.dumps(args)))
        return requests.columns(app, Settings(extended=True), request, "SUCCESS", 1, lambda _, v: v)

    for value in (argument(chance) for _ in range(300)):
        assert "args_masked" not in stored((value, 1))
        assert "args_masked" in stored(("secret", value), saferepr(("...", value), 1024))


@pytest.mark.oldest
@pytest.mark.on("postgresql", but=("citus",))
def test_search_for_a_rare_error_reads_no_other_failure(make_app, database):
    queries = []

    def note_queries(engine):
        @sa.event.listens_for(engine, "before_cursor_execute")
        def note(_connection, _cursor, statement, parameters, *_):
            queries.append((statement, parameters))

    app = make_app(result_extended=True, database_engine_callback=note_queries)
    for task_id in ("ours", "stale", "undescribed"):
        store(app, task_id, OSError())
    store(app, "retrying", OSError(), state="RETRY")
    store(app, "overwritten", KeyError())
    copy_row(database, "overwritten", [utcnow()] * 5000)
    change = "UPDATE celery_taskmeta SET {} WHERE task_id = '{}'".format
    database.sql(change("exc_type = 'KeyError', date_done = date_done + '1 s'", "stale"))
    database.sql(change("exc_type = NULL, date_described = NULL", "undescribed"))
    database.sql(change("exc_type = 'OSError', date_done = date_done + '1 s'", "overwritten"))
    database.sql("ANALYZE celery_taskmeta")
    queries.clear()
    found = [meta["task_id"] for meta in app.backend.search(error="oserror")]
    assert sorted(found) == ["ours", "retrying", "stale", "undescribed"]
    with database.engine.connect() as connection:
        plans = [
            line
            for statement, parameters in queries
            if "ORDER BY" in statement
            for (line,) in connection.exec_driver_sql(f"EXPLAIN ANALYZE {statement}", parameters)
        ]
    discarded = re.findall(r"Rows Removed by Filter: (\d+)", "\n".join(plans))
    assert plans and sum(map(int, discarded)) < 10


@pytest.mark.on("postgresql", but=("citus",))
@pytest.mark.parametrize("date_type", ["timestamp", "timestamptz"])
def test_migrate_builds_the_error_index_on_an_adopted_table(make_app, database, date_type):
    load(database, "5.5")
    database.sql(f"ALTER TABLE celery_taskmeta ALTER date_done TYPE {date_type}")
    app = make_app()
    app.backend.mark_as_failure("ours", ZeroDivisionError())
    [error] = {each["error"] for each in stats(app)["failures"]} - {"ZeroDivisionError"}

    def found():
        patterns = error, "ZeroDivisionError"
        return [[meta["task_id"] for meta in app.backend.search(error=each)] for each in patterns]

    has_index = "SELECT to_regclass('celery_taskmeta_errors_idx') IS NOT NULL"
    before = found()
    assert before[0] and before[1] == ["ours"] and not database.scalar(has_index)
    migrate(app)
    assert found() == before
    assert database.scalar(has_index) == (date_type == "timestamp")
