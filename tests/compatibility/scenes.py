"""What either version writes and begins. Version 0.1.0 runs this file as a script."""

import datetime
import decimal
import json
import os
import pickle
import sys
import uuid

import sqlalchemy as sa
from celery import chord, group
from celery.app.task import Context
from celery.worker.request import Request

VALUE = {
    "text": "h\u00e9llo \U0001f600",
    "when": datetime.datetime(2020, 1, 2, 3, 4, 5),
    "price": decimal.Decimal("1.10"),
    "key": uuid.UUID(int=7),
}
ACCEPT = {"result_extended": True, "result_accept_content": ["json", "pickle", "msgpack"]}
# What each chord's body receives.
CHORDS = {
    "list": [0, 1, 2],
    "generator": [0, 1, 2],
    "nested": [3, 4],
    "chained": [3, 4],
    "added to": ["grown", 1, 2],
    "ignored": [0, 1, 2],
}


def write_rows(make_app, conf):
    from celery_sqlresults import ValueTooLargeError

    app = make_app(conf)
    request = Context(task="add", args=[1, 2], kwargs={"z": 3}, hostname="w@host", retries=1)
    request.update(delivery_info={"routing_key": "sums"}, parent_id="parent", group="siblings")
    request.children.append(app.AsyncResult("child"))
    app.backend.store_result("value", VALUE, "SUCCESS", request=request)
    app.backend.store_result("progress", {"done": 3}, "PROGRESS")
    app.backend.mark_as_failure("failure", KeyError("boom"), "Traceback: boom")
    app.backend.mark_as_failure("our error", ValueTooLargeError("too large"))
    app.backend.mark_as_revoked("revoked", "expired")
    for name, settings, value in [
        ("json", {}, [1]),
        ("gzip", {"result_compression": "gzip"}, [2]),
        ("msgpack", {"result_serializer": "msgpack"}, b"\xff"),
        ("pickle", {"result_serializer": "pickle"}, {4}),
    ]:
        app = make_app(conf | settings)
        app.backend.mark_as_done(name, value)
        app.backend.mark_as_failure(f"{name} failure", ValueError(name))
        inner = app.GroupResult("inner", [app.AsyncResult("json")])
        app.GroupResult(f"{name} group", [app.AsyncResult(name), inner]).save()


def check_rows(app):
    from celery_sqlresults import ValueTooLargeError

    meta = app.backend.get_task_meta("value")
    assert (meta["status"], meta["result"]) == ("SUCCESS", VALUE)
    details = ("name", "args", "kwargs", "worker", "retries", "queue", "parent_id", "group_id")
    expected = ["add", [1, 2], {"z": 3}, "w@host", 1, "sums", "parent", "siblings"]
    assert [meta[key] for key in details] == expected
    assert isinstance(meta["date_done"], datetime.datetime)
    assert [child.id for child in app.AsyncResult("value").children] == ["child"]
    progress, failure = app.AsyncResult("progress"), app.AsyncResult("failure")
    assert (progress.state, progress.info, progress.date_done) == ("PROGRESS", {"done": 3}, None)
    assert (repr(failure.result), failure.traceback) == ("KeyError('boom')", "Traceback: boom")
    assert type(app.AsyncResult("our error").result) is ValueTooLargeError
    assert app.AsyncResult("revoked").state == "REVOKED"
    for name, value in {"json": [1], "gzip": [2], "msgpack": b"\xff", "pickle": {4}}.items():
        assert app.backend.restore_group(f"{name} group").get(timeout=30) == [value, [[1]]]
        assert repr(app.AsyncResult(f"{name} failure").result) == f"ValueError({name!r})"


def begin_chords(app, label, early, late):
    """Begins each of CHORDS and one that fails. `early` and `late` are their members' options."""
    names = ("echo", "quiet", "add", "total", "grow", "fail", "record", "errback")
    echo, quiet, add, total, grow, fail, record, errback = (app.tasks[name] for name in names)

    def members(*signatures):
        options = [early] * (len(signatures) - 1) + [late]
        return [each.set(**extra) for each, extra in zip(signatures, options, strict=True)]

    headers = {
        "list": members(echo.s(0), echo.s(1), echo.s(2)),
        "generator": (each for each in members(echo.s(0), echo.s(1), echo.s(2))),
        "nested": [chord(members(echo.s(1), echo.s(2)), total.s()), *members(echo.s(4))],
        "chained": [echo.s(1).set(**early) | add.s(2), *members(echo.s(4))],
        "added to": members(grow.s(2), echo.s(1)),
        "ignored": members(quiet.s(0), echo.s(1), quiet.s(2)),
    }
    begun = {
        name: chord(group(header, app=app), record.s(f"{label} {name}"), app=app)().id
        for name, header in headers.items()
    }
    body = record.s(f"{label} failing").on_error(errback.s())
    return begun | {"failing": chord(members(fail.s(message=label), echo.s(1)), body, app=app)().id}


def snapshot(make_app, conf):
    """The tables and the queue of a deployment that was stopped with its chords under way."""
    import celery_sqlresults

    sent = []
    sa.event.listen(sa.Engine, "before_cursor_execute", lambda *event: sent.append(event[2]))
    write_rows(make_app, conf)
    app = make_app(conf)
    app.set_current()
    chords = begin_chords(app, "stored", early={"queue": "early"}, late={})
    with app.connection() as connection:
        for message in drain(connection, "early"):
            Request(message, app=app, hostname="w@host").execute()
        queued = [
            {"body": each.payload, "headers": each.headers | {"origin": "client@host"}}
            for each in drain(connection, "celery")
        ]
    objects = {
        "backend": app.backend,
        "result": app.AsyncResult("value"),
        "group": app.backend.restore_group("json group"),
        "errors": [celery_sqlresults.SchemaError("a"), celery_sqlresults.ValueTooLargeError("b")],
    }
    ddl = [" ".join(each.split()) for each in sent if each.split()[0] in ("CREATE", "ALTER")]
    pickles = {name: pickle.dumps(each).hex() for name, each in objects.items()}
    return {"ddl": ddl, "rows": dump(app), "queued": queued, "chords": chords, "pickles": pickles}


def drain(connection, name):
    with connection.SimpleQueue(name, no_ack=True) as queue:
        while queue.qsize():
            yield queue.get()


def dump(app):
    def cell(value):
        if isinstance(value, datetime.datetime):
            return {"time": value.isoformat()}
        return {"hex": value.hex()} if isinstance(value, bytes) else value

    with app.backend.ResultSession() as session:
        metadata = sa.MetaData()
        metadata.reflect(session.connection())
        return {
            name: [
                {key: cell(value) for key, value in row.items() if value is not None}
                for row in session.execute(table.select()).mappings()
            ]
            for name, table in metadata.tables.items()
        }


def main(scene, *arguments):
    import celery_sqlresults

    try:
        from tests.support.workload import app, make_app, settings
    except ModuleNotFoundError:  # the first release has it elsewhere
        from tests.workload import app, make_app, settings

    assert celery_sqlresults.__file__.startswith(os.environ["PYTHONPATH"])
    app.set_current()
    scenes = {
        "write": lambda: write_rows(make_app, settings),
        "check": lambda: check_rows(app),
        "chords": lambda: [begin_chords(app, *json.loads(each)) for each in arguments],
        "snapshot": lambda: snapshot(make_app, settings),
    }
    print(json.dumps(scenes[scene]()))


if __name__ == "__main__":
    main(*sys.argv[1:])
