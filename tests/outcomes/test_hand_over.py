"""When the database stays down, the broker keeps the outcome."""

import signal
import time
from datetime import timedelta

import pytest
import sqlalchemy as sa
from celery import chord
from celery.exceptions import ChordError

from celery_sqlresults.models import utcnow
from celery_sqlresults.outcomes import Outcome
from tests.support.databases import REDIS, is_listening, require
from tests.support.members import has_worker
from tests.support.relay import Relay
from tests.support.servers import Postgres, wait_until

KEPT = "The broker keeps"
pytestmark = pytest.mark.on("postgresql")


@pytest.fixture
def relay(database):
    with Relay(database.url) as relay:
        yield relay


def start(fleet, relay, *arguments, **options):
    """A worker that reaches the database through the relay. The client does not need it."""
    worker = fleet.worker(*arguments, result_backend=f"sqlresults+{relay.url}", **options)
    wait_until(lambda: has_worker(fleet.app), "the worker to reach the database")
    return worker


@pytest.mark.on("postgresql", "mariadb")
def test_outage_past_the_timeout_loses_nothing(database, relay, make_fleet, kind):
    rabbitmq = acks_late = kind != "postgresql"  # each broker gets its turn, with either setting
    fleet = make_fleet(
        database, rabbitmq=rabbitmq, database_outage_timeout=0.5, task_acks_late=acks_late
    )
    tasks = fleet.tasks
    start(fleet, relay)
    plain = tasks.gated.delay("down", "plain")
    chain = (tasks.gated_failure.s("down").on_error(tasks.errback.s()) | tasks.echo.s())()
    quiet = tasks.gated.s("down", 2).set(ignore_result=True)
    good = chord([tasks.gated.s("down", 1), quiet], tasks.record.s())()
    bad = chord([tasks.gated_failure.s("down") | tasks.echo.s()], tasks.record.s())()
    relay.go_down()
    fleet.open_gate("down")
    fleet.wait_logged(KEPT, 8)
    relay.come_back()
    assert (plain.get(timeout=60), good.get(timeout=60)) == ("plain", [1, 2])
    assert isinstance(chain.get(timeout=60, propagate=False), KeyError)
    assert isinstance(bad.get(timeout=60, propagate=False), ChordError)
    assert (len(fleet.noted("entered")), len(fleet.noted("errback"))) == (5, 1)
    assert fleet.noted("body") == [[1, 2]]
    wait_until(lambda: not fleet.kept(), "the queue to empty")


@pytest.mark.parametrize("outage", ["go_down", "go_silent"])
def test_time_limit_does_not_spoil_a_success(database, relay, make_fleet, outage):
    fleet = make_fleet(database)
    start(fleet, relay, "--time-limit=6", concurrency=3)
    relay.go_down() if outage == "go_down" else relay.go_silent(new_ones_too=True)
    limits = [{"soft_time_limit": 3}, {"time_limit": 5}, {}]
    results = [fleet.tasks.echo.apply_async([n], **each) for n, each in enumerate(limits)]
    fleet.wait_logged("succeeded", 3)
    relay.go_down()
    relay.come_back()
    assert [each.get(timeout=60) for each in results] == [0, 1, 2]
    assert "Hard time limit" not in fleet.log()


@pytest.mark.parametrize(
    ("pool", "signum"),
    [("prefork", signal.SIGTERM), ("prefork", signal.SIGQUIT), ("solo", signal.SIGTERM)],
)
def test_shutdown_during_an_outage_loses_nothing(database, relay, make_fleet, pool, signum):
    fleet = make_fleet(database)
    worker = start(fleet, relay, pool=pool)
    held = fleet.tasks.gated.delay("down", 1)
    fleet.wait_noted("entered")
    relay.go_down()
    lost = fleet.tasks.die.delay() if pool == "prefork" else None
    fleet.open_gate("down")
    fleet.wait_noted("left")
    fleet.wait_logged("WorkerLostError" if lost else "unavailable")
    worker.send_signal(signum)
    worker.wait(60)  # far less than database_outage_timeout
    fleet.worker(pool="solo")
    assert held.get(timeout=60) == 1
    if lost:
        assert "WorkerLost" in repr(lost.get(timeout=60, propagate=False))
    assert len(fleet.noted("entered")) == 1


def test_with_the_broker_down_too_both_are_tried_and_a_loss_is_logged(database, relay, make_fleet):
    require(is_listening(REDIS), "Redis")
    fleet = make_fleet(database, database_outage_timeout=0.2)
    with Relay(REDIS) as broker:
        # Only what it writes goes through the relay.
        conf = {"broker_write_url": broker.url, "broker_read_url": REDIS}
        worker = fleet.worker(result_backend=f"sqlresults+{relay.url}", **conf)
        broker.go_down()
        relay.go_down()
        first = fleet.tasks.echo.delay(1)
        fleet.wait_logged("cannot take the SUCCESS")
        relay.come_back()
        assert first.get(timeout=60) == 1
        relay.go_down()
        second = fleet.tasks.record.delay(2)
        fleet.wait_noted("body")
        worker.terminate()
        fleet.wait_logged(f"The SUCCESS of task {second.id} is lost")


def test_refused_login_is_waited_out(private, make_fleet):
    server = private(Postgres, password="hunter2")
    server.sql("CREATE ROLE rotated LOGIN SUPERUSER PASSWORD 'hunter2'")
    fleet = make_fleet(server)
    fleet.worker(result_backend="sqlresults+" + server.url.replace("celery:", "rotated:"))
    assert fleet.tasks.echo.delay(0).get(timeout=60) == 0
    server.sql("ALTER ROLE rotated PASSWORD 'other'")
    server.kill_connections()
    results = [fleet.tasks.echo.delay(n) for n in range(20)]
    wait_until(lambda: server.log().count("authentication failed") > 10, "some refusals")
    server.sql("ALTER ROLE rotated PASSWORD 'hunter2'")
    assert [each.get(timeout=60) for each in results] == list(range(20))
    assert ("authentication failed" in fleet.log(), "hunter2" in fleet.log()) == (True, False)


def late(fleet, task_id, state, value, age=timedelta(minutes=1)):
    backend = fleet.app.backend
    result = backend.encode(backend.encode_result(value, state))
    row = {"task_id": task_id, "status": state, "result": result}
    backend.services.fallback_queue.send(
        Outcome(row | {"content_type": backend.content_type}, utcnow() - age)
    )


@pytest.mark.on("sqlite", "postgresql", "mariadb", "generic")
def test_late_message_never_replaces_a_newer_outcome(database, make_fleet):
    fleet = make_fleet(database)
    backend = fleet.app.backend
    backend.mark_as_failure("newer", KeyError("newer"))
    backend.mark_as_failure("older", KeyError("older"))
    backend.store_result("running", None, "STARTED")
    late(fleet, "newer", "FAILURE", KeyError("late"))
    late(fleet, "newer", "SUCCESS", "late")
    late(fleet, "older", "FAILURE", KeyError("late"), age=timedelta(seconds=-2))
    backend.store_result("skipped", None, "SKIPPED")
    backend.store_result("sent", None, "PENDING")
    for task_id in ("skipped", "sent"):
        late(fleet, task_id, "RETRY", KeyError("late"))
    late(fleet, "skipped", "FAILURE", KeyError("late"))
    late(fleet, "running", "SUCCESS", "late")
    fleet.worker(pool="solo")
    assert fleet.app.AsyncResult("running").get(timeout=60) == "late"
    assert [backend.get_result(each).args[0] for each in ("newer", "older")] == ["newer", "late"]
    assert [backend.get_state(each) for each in ("skipped", "sent")] == ["SKIPPED", "RETRY"]


def test_message_that_cannot_be_stored_blocks_no_other_and_is_given_up(database, make_fleet):
    fleet = make_fleet(database)
    fallback_queue = fleet.app.backend.services.fallback_queue
    alter = "ALTER TABLE celery_taskmeta"
    database.sql(f"{alter} ADD CONSTRAINT never CHECK (task_id NOT LIKE 'never%')")
    with fallback_queue.connect() as queue:
        queue.put("not an outcome")
    late(fleet, "never, and expired", "SUCCESS", 1, age=timedelta(days=2))
    late(fleet, "never", "SUCCESS", 1)
    late(fleet, "behind it", "SUCCESS", 2)
    fleet.worker(pool="solo")
    assert fleet.app.AsyncResult("behind it").get(timeout=60) == 2
    assert "The SUCCESS of task never, and expired is lost" in fleet.log()
    tries = "SELECT last_value FROM task_id_sequence"
    before, started = database.scalar(tries), time.monotonic()
    wait_until(lambda: database.scalar(tries) > before, "another try")
    assert database.scalar(tries) - before <= 20 * (1 + time.monotonic() - started)
    database.sql(f"{alter} DROP CONSTRAINT never")
    assert fleet.app.AsyncResult("never").get(timeout=60) == 1


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_task_goes_on_while_the_table_is_locked(database, make_fleet, kind):
    fleet = make_fleet(database, task_track_started=True)
    fleet.worker(pool="solo")
    assert fleet.tasks.echo.delay(0).get(timeout=60) == 0
    lock = {"sqlite": "BEGIN EXCLUSIVE", "mariadb": "LOCK TABLES celery_taskmeta WRITE"}
    before = fleet.log().count("table is held up")
    with database.transaction() as holder:
        holder.execute(sa.text(lock.get(kind, "LOCK TABLE celery_taskmeta")))
        result = fleet.tasks.report.delay("unlocked")
        fleet.wait_noted("entered")
        assert max(before, 1) <= fleet.log().count("table is held up") <= before + 1
    wait_until(lambda: result.state == "PROGRESS", "the progress to follow")
    fleet.open_gate("unlocked")
    assert result.get(timeout=60) == "finished"
