import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from celery import chain, chord, group
from celery.exceptions import ChordError

from celery_sqlresults.chords import ending
from tests.conftest import app_for
from tests.support.databases import KINDS
from tests.support.members import Members, has_worker, rows_left
from tests.support.servers import wait_until


def lazily(signatures):
    yield from signatures


def twice(tasks):
    repeated = tasks.echo.s(1).set(task_id=str(uuid.uuid4()))
    return [repeated, repeated, tasks.echo.s(2), repeated]


SHAPES = {
    "flat": (lambda t: [t.nap.s(0.2, "slow"), t.echo.s("quick")], ["slow", "quick"]),
    "empty": (lambda t: [], []),
    "generator": (lambda t: (t.echo.s(n) for n in range(4)), [0, 1, 2, 3]),
    "generator of chains and chords": (
        lambda t: lazily(
            [t.echo.s(1) | t.add.s(1), chord([t.echo.s(3)], t.echo.s()), t.quiet.s(4)]
        ),
        [2, [3], 4],
    ),
    "generator of chords with chains and groups as bodies": (
        lambda t: lazily(
            [
                t.echo.s(0),
                chord([t.echo.s(1)], t.total.s() | t.add.s(1)),
                t.echo.s(3),
                t.echo.s(4),
                chord([t.echo.s(1)], group(t.echo.si(5), t.echo.si(6))),
                chord([t.echo.s(1)], group(t.echo.si(7), t.echo.si(8))),
                t.echo.s(9),
            ]
        ),
        [0, 2, 3, 4, 5, 6, 7, 8, 9],
    ),
    "one id twice": (lambda t: twice(t), [1, 1, 2, 1]),
    "generator of one id twice": (lambda t: lazily(twice(t)), [1, 1, 2, 1]),
    "nested group": (lambda t: [t.echo.s(1), group(t.echo.s(2))], [1, 2]),
    "chain": (lambda t: [t.echo.s(1) | t.add.s(1), t.echo.s(3)], [2, 3]),
    "chain into group": (
        lambda t: [chain(t.echo.s(1), group(t.add.s(1), t.add.s(2))), t.echo.s(4)],
        [[2, 3], 4],
    ),
    "chord": (lambda t: [chord([t.echo.s(1), t.echo.s(2)], t.echo.s()), t.echo.s(3)], [[1, 2], 3]),
    "replaced": (
        lambda t: [t.replace.s(t.echo.s(1)), t.replace.s(group(t.echo.s(2), t.echo.s(3)))],
        [1, [2, 3]],
    ),
    "replaced under another id": (
        lambda t: [t.echo.s(1), t.replace.s(t.echo.s(2).set(task_id=str(uuid.uuid4())))],
        [1, 2],
    ),
    "added to": (lambda t: [t.grow.s("a", "b"), t.echo.s(1)], ["grown", 1, "a", "b"]),
    "retried": (lambda t: [t.flaky.s(1), t.echo.s(2)], [1, 2]),
    "ignoring results": (lambda t: [t.quiet.s(1), t.quiet.s(None)], [1, None]),
}


@pytest.mark.core
@pytest.mark.oldest
@pytest.mark.parametrize("shape", SHAPES)
def test_body_runs_once_with_results_in_header_order(fleet, shape):
    header, expected = SHAPES[shape]
    wait_until(lambda: has_worker(fleet.app), "the worker to be seen")
    polls = fleet.log().count("chord_unlock")
    result = chord(header(fleet.tasks), fleet.tasks.record.s(), app=fleet.app)()
    assert result.get(timeout=60) == expected
    wait_until(lambda: not rows_left(fleet.database), "the chord's rows to go")
    assert fleet.noted("body") == [expected]
    assert fleet.log().count("chord_unlock") == polls


def test_generator_header_is_sent_as_it_unrolls(fleet):
    def header():
        yield from (fleet.tasks.record.s(n, "member") for n in range(5))
        fleet.wait_noted("member")
        yield fleet.tasks.echo.s(5)

    assert chord(header(), fleet.tasks.echo.s())().get(timeout=60) == list(range(6))


def test_chord_begun_inside_a_task_ends(fleet):
    body_id = fleet.tasks.fan_out.delay(3).get(timeout=60)
    assert fleet.app.AsyncResult(body_id).get(timeout=60) == [0, 1, 2]


@pytest.mark.core
@pytest.mark.oldest
@pytest.mark.parametrize(
    "cause", ["KeyError", "WorkerLostError", "TaskRevokedError", "EncodeError"]
)
def test_bad_member_fails_the_chord_and_runs_its_errback(fleet, cause):
    tasks = fleet.tasks
    member = {
        "KeyError": tasks.fail.s() | tasks.echo.s(),
        "WorkerLostError": tasks.die.s(),
        "TaskRevokedError": tasks.echo.s(1).set(expires=0.001, countdown=0.2),
        "EncodeError": tasks.a_set.s().set(ignore_result=True),
    }[cause]
    result = chord([tasks.echo.s(1), member], tasks.record.s().on_error(tasks.errback.s()))()
    failure = result.get(timeout=60, propagate=False)
    assert isinstance(failure, ChordError)
    assert cause in str(failure)
    wait_until(lambda: not rows_left(fleet.database), "the chord's rows to go")
    assert (len(fleet.noted("errback")), fleet.noted("body")) == (1, [])


def test_inner_chords_failure_fails_the_outer_and_calls_a_shared_errback_once(fleet):
    tasks = fleet.tasks
    inner = chord([tasks.fail.s()], tasks.echo.s().on_error(tasks.errback.s()))
    body = tasks.record.s().on_error(tasks.errback.s()).on_error(tasks.record.si(1, "outer only"))
    result = chord([tasks.echo.s(1), inner], body)()
    assert isinstance(result.get(timeout=60, propagate=False), ChordError)
    assert (fleet.wait_noted("outer only"), len(fleet.noted("errback"))) == ([1], 1)


def test_header_outlasts_its_expired_results(fleet):
    tasks = fleet.tasks
    result = chord([tasks.echo.s(1), tasks.gated.s("late", 2)], tasks.record.s())()
    counted = "SELECT status FROM celery_taskmeta_members WHERE task_id = :id"
    wait_until(lambda: fleet.database.scalar(counted, id=result.parent[0].id), "the first member")
    backend = type(fleet.app.backend)(app=fleet.app, url=fleet.database.url, expires=1e-6)

    def has_expired():  # MySQL may round its date up to the next second
        backend.cleanup()  # which may also expire the failed chords of other tests
        assert rows_left(fleet.database) == 3
        return not backend.task_result_exists(result.parent[0].id)

    wait_until(has_expired, "its result to expire")
    fleet.open_gate("late")
    assert result.get(timeout=60) == [1, 2]


@pytest.mark.on("sqlite", "postgresql", "mariadb")
@pytest.mark.slow
def test_stranded_chords_are_rescued_without_beat(database, make_fleet):
    """All at once, since each rescue takes its seconds."""
    fleet = make_fleet(database, worker_max_tasks_per_child=1)
    tasks = fleet.tasks
    fleet.worker(concurrency=3)
    revoked_step = tasks.echo.s(1).set(expires=0.001, countdown=0.2)
    headers = {
        "killed between counting and claiming": [tasks.doomed.s("end_if_complete", 1)],
        "killed between claiming and sending": [tasks.doomed.s("send", 1)],
        "killed between sending and closing": [tasks.doomed.s("delete", 1)],
        "unregistered": [fleet.app.signature("no.such.task")],
        "revoked earlier in a chain": [revoked_step | tasks.echo.s()],
    }
    results = {name: chord(header, tasks.record.s(name))() for name, header in headers.items()}
    outcomes = {name: each.get(timeout=90, propagate=False) for name, each in results.items()}
    wait_until(lambda: not rows_left(database), "the chords' rows to go")
    for name, outcome in outcomes.items():
        if name.startswith("killed"):
            assert (name, outcome, fleet.noted(name)) == (name, [1], [[1]])
        else:
            assert isinstance(outcome, ChordError)


def test_member_delivered_twice_counts_once(app, database):
    members = Members(app, 2)
    members.succeed(0, "first")
    members.succeed(0, "again")
    app.backend.mark_as_failure(members.ids[0], KeyError(), request=members.request(0))
    assert members.sent == []
    members.succeed(1, "last")
    members.succeed(1, "after the body")
    assert (members.sent, rows_left(database)) == ([["first", "last"]], 0)


def test_last_members_finishing_at_once_send_one_body(app):
    together = threading.Barrier(4, timeout=60)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(15):
            members = Members(app, 4)
            list(pool.map(lambda n, m=members: (together.wait(), m.succeed(n, n)), range(4)))
            assert members.sent == [[0, 1, 2, 3]]


@pytest.mark.on(*KINDS, but=("citus",))  # where a writer looks for listeners now and then
def test_a_members_statements_do_not_grow_with_the_header(make_app, statements):
    app, counts = make_app(database_engine_callback=statements), set()
    for size in (3, 300):
        members = Members(app, size)
        statements.clear()
        members.succeed(1, 1)
        counts.add(len(statements))
    assert len(counts) == 1


@pytest.mark.slow
def test_success_that_was_stored_and_never_counted_ends_the_chord(fleet):
    """As after a deduplicated redelivery, or a member that a db+ worker ran."""
    backend = fleet.app.backend
    result = chord([fleet.tasks.echo.s(1).set(queue="unread")], fleet.tasks.record.s())()
    backend.store_result(result.id, None, "STARTED")  # by a task that the chord replaced
    backend.mark_as_done(result.parent[0].id, 1)
    chord([fleet.tasks.echo.s(2)], fleet.tasks.echo.s())()  # an idle worker does not sweep
    assert (result.get(timeout=60), fleet.noted("body")) == ([1], [[1]])


@pytest.mark.on("postgresql")
def test_slow_sender_keeps_its_claim(app, database, monkeypatch):
    monkeypatch.setattr(ending, "RENEW_AFTER_SECONDS", 0.05)
    members, due = Members(app, 1), "SELECT date_due FROM celery_taskmeta_chords"

    def send_slowly(values):
        claimed = database.scalar(due)
        wait_until(lambda: database.scalar(due) > claimed, "the renewal")
        members.sent.append(values)

    members.body.delay = send_slowly
    members.succeed(0, 1)
    assert members.sent == [[1]]


@pytest.mark.on("postgresql")
def test_worker_sweeps_only_chords_of_its_broker(fleet):
    other = app_for(fleet.database.url)
    chords = {"theirs": other, "ours": fleet.app}
    for chord_id, app in chords.items():
        body = app.tasks["record"].si(1, chord_id)
        app.backend.apply_chord((chord_id, [app.AsyncResult("uncounted")]), body)
    other.backend.mark_as_done("uncounted", 1)
    chord([fleet.tasks.echo.s(2)], fleet.tasks.echo.s())()  # an idle worker does not sweep
    fleet.wait_noted("ours")
    left = "SELECT chord_id FROM celery_taskmeta_chords"
    wait_until(lambda: fleet.database.sql(left) == [("theirs",)], "only theirs to be left")
    assert fleet.noted("theirs") == []
    for table in ("chords", "members"):
        fleet.database.sql(f"DELETE FROM celery_taskmeta_{table}")


def test_adding_to_a_chord_that_is_not_open_is_refused(app):
    with pytest.raises(ChordError, match="has ended"):
        app.backend.add_to_chord("unknown", app.AsyncResult("t"))
