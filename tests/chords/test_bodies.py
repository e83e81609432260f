"""Sending a chord's body, and who ends a chord."""

import importlib.util
import time

import pytest
from celery import chord, group
from celery.exceptions import ChordError, TimeoutError

from tests.support.broker import Redis
from tests.support.databases import require
from tests.support.members import Members, has_worker, rows_left
from tests.support.servers import wait_until

pytestmark = pytest.mark.on("postgresql")


@pytest.mark.on("postgresql", but=("citus",))
def test_chord_of_ten_takes_one_commit_a_member(make_app, statements):
    app = make_app(database_engine_callback=statements)
    Members(app, 1).succeed(0, 0)
    statements.clear()
    members = Members(app, 10)
    for n in range(10):
        members.succeed(n, n)
    assert members.sent == [list(range(10))]
    writes = [
        each for each in statements if "INSERT" in each or each.startswith(("UPDATE", "WITH"))
    ]
    # Opening, each member, the claim and closing. The worker's announcement may be among them.
    assert (len(writes) in (13, 14), len(statements) <= 27) == (True, True)


def test_client_with_open_chords_asks_nothing(make_app, statements):
    app = make_app(database_engine_callback=statements)
    for _ in range(5):
        chord([app.tasks["echo"].s(1)], app.tasks["echo"].s())()
    statements.clear()
    time.sleep(2.5)  # in which a sweep would have looked at them
    assert list(statements) == []


@pytest.mark.parametrize("limit", ["soft_time_limit", "time_limit"])
def test_time_limit_does_not_send_a_slow_body_twice(database, make_fleet, limit):
    fleet = make_fleet(database)
    fleet.worker(test_publish_delay=0.1)
    wait_until(lambda: has_worker(fleet.app), "the worker to be seen")
    body = group(fleet.tasks.record.si(n) for n in range(30))
    result = chord([fleet.tasks.echo.s(1).set(**{limit: 2})], body)()
    assert result.get(timeout=60) == list(range(30))
    wait_until(lambda: not rows_left(database), "the chord's rows to go")
    assert sorted(fleet.noted("body")) == list(range(30))


def test_worker_that_shuts_down_finishes_the_chord_in_hand(database, make_fleet):
    fleet = make_fleet(database)
    worker = fleet.worker(pool="threads", test_publish_delay=0.2)
    wait_until(lambda: has_worker(fleet.app), "the worker to be seen")
    # Nothing counts an unregistered member, so the sweep sends the errbacks, one by one.
    body = fleet.tasks.record.s()
    for n in range(6):
        body.link_error(fleet.tasks.echo.si(n).set(queue="unread"))
    chord([fleet.app.signature("no.such.task")], body)()
    fleet.wait_logged("failed: Dependency")
    worker.terminate()
    wait_until(lambda: worker.status() == "zombie", "the worker to leave")
    assert rows_left(database) == 0


def test_body_that_the_broker_refuses_fails_the_chord(database, make_fleet, private):
    broker = private(Redis, "--proto-max-bulk-len", "1mb")
    fleet = make_fleet(database, broker_url=broker.url, broker_transport_options={})
    tasks = fleet.tasks
    fleet.worker()
    body = tasks.record.s().on_error(tasks.errback.s())
    result = chord([tasks.big.s(700_000), tasks.big.s(700_000)], body)()
    with pytest.raises(ChordError, match="Callback error"):
        result.get(timeout=90)
    assert len(fleet.noted("errback")) == 1


def test_chord_opened_with_no_worker_running_keeps_everything(database, make_fleet):
    fleet = make_fleet(database)
    tasks = fleet.tasks
    listed = chord([tasks.grow.s("added"), tasks.quiet.s(1)], tasks.record.s("listed"))()
    generated = chord((tasks.quiet.s(n) for n in range(3)), tasks.record.s("generated"))()
    fleet.worker()
    assert listed.get(timeout=60) == ["grown", 1, "added"]
    assert generated.get(timeout=60) == [0, 1, 2]
    wait_until(lambda: not rows_left(database), "the chords' rows to go")
    assert (len(fleet.noted("listed")), len(fleet.noted("generated"))) == (1, 1)


def test_workers_still_on_db_plus_end_the_chord_with_their_routes(database, make_fleet):
    fleet = make_fleet(database, result_serializer="pickle", result_accept_content=["pickle"])
    tasks = fleet.tasks
    result = chord([tasks.echo.s(1), tasks.echo.s(2)], tasks.record.s())()
    old = {"result_backend": f"db+{database.engine.url.render_as_string(hide_password=False)}"}
    fleet.worker(
        "-Q", "celery,routed", task_routes={"record": "routed"}, result_extended=True, **old
    )
    assert result.get(timeout=60) == [1, 2]
    assert (
        database.scalar("SELECT queue FROM celery_taskmeta WHERE task_id = :id", id=result.id)
        == "routed"
    )
    fleet.worker("-Q", "other", pool="solo")  # the first of ours clears up
    wait_until(lambda: not rows_left(database), "the chord's rows to go")
    assert fleet.noted("body") == [[1, 2]]


def test_generator_whose_tasks_are_published_later(fleet, monkeypatch):
    later, echo = [], fleet.tasks.echo
    send = echo.apply_async
    with monkeypatch.context() as patch:  # as Django's on_commit does
        patch.setattr(echo, "apply_async", lambda *args, **kw: later.append((args, kw)))
        result = chord((echo.s(n) for n in range(4)), fleet.tasks.total.s())()
    for args, options in later:
        send(*args, **options | {"producer": None})
    assert result.get(timeout=60) == 6


def test_nested_chord_fails_only_once_its_members_have_returned(fleet):
    tasks = fleet.tasks

    def failing():
        return chord([tasks.fail.s(), tasks.gated.s("slow")], tasks.echo.s())

    outer = chord([failing(), tasks.echo.s(1)], tasks.record.s())
    outer.link_error(tasks.errback.s())
    result, in_group = outer(), group(failing(), tasks.echo.s(1))()
    looks = "SELECT min(date_due - date_created) FROM celery_taskmeta_chords"
    wait_until(lambda: fleet.database.scalar(looks).total_seconds() > 2.5, "two sweeps")
    with pytest.raises(TimeoutError):
        in_group.get(timeout=1.5, propagate=False)
    assert (result.state, fleet.noted("errback")) == ("PENDING", [])
    fleet.open_gate("slow")
    assert isinstance(result.get(timeout=60, propagate=False), ChordError)
    assert [type(each) for each in in_group.get(timeout=60, propagate=False)] == [ChordError, int]
    wait_until(lambda: not rows_left(fleet.database), "the chords' rows to go")
    assert len(fleet.noted("errback")) == 1


def test_batched_members_are_counted_without_the_sweep(database, make_fleet):
    require(importlib.util.find_spec("celery_batches"), "celery-batches")
    fleet = make_fleet(database, test_batches=True, worker_prefetch_multiplier=0)
    fleet.worker()
    wait_until(lambda: has_worker(fleet.app), "the worker to be seen")
    header = [fleet.tasks.batched.s(n).set(queue="later") for n in range(4)]
    result = chord(header, fleet.tasks.echo.s())()
    # So that no sweep ends it.
    database.sql("UPDATE celery_taskmeta_chords SET date_due = date_due + interval '1 day'")
    wait_until(lambda: fleet.app.control.ping(limit=1), "the worker to hear commands")
    fleet.app.control.add_consumer("later")
    assert result.get(timeout=60) == [0, 1, 2, 3]


def test_failure_reaches_the_end_of_a_body_that_is_a_chord(fleet):
    tasks = fleet.tasks
    result = chord([tasks.fail.s()], chord([tasks.echo.s()], tasks.echo.s()))()
    assert isinstance(result.get(timeout=60, propagate=False), ChordError)
