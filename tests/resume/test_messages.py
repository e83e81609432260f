"""A task that fails keeps its message, and a retry sends that."""

import json
import os
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from fractions import Fraction

import pytest
from celery import group
from kombu import Exchange, Queue

from celery_sqlresults import retry
from tests.support.servers import wait_until

from ..cli.running import run
from ..support import released, workload
from ..support.fleet import ROOT
from ..support.relay import Relay
from ..web.support import Visitor
from .support import FACES, broken, runs, send, start_worker, step, value, wait_state

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]


def charge(fleet, **options):
    order = {"currency": "JPY", **options.pop("order", {})}
    return fleet.tasks.charge.s(order, "charge").set(**options)


def failed(fleet, signature, label="charge"):
    with broken(fleet, label):
        result = signature.delay()
        wait_state(fleet, "FAILURE", result)
    return result


def stored_messages(database):
    return [row[0] for row in database.sql("SELECT message FROM celery_taskmeta") if row[0]]


@pytest.mark.oldest
@pytest.mark.parametrize("face", FACES)
def test_retry_sends_the_call_that_failed(fleet, face):
    options = {"headers": {"tenant": f"secret-{face}"}, "time_limit": 90, "soft_time_limit": 80}
    options |= {"serializer": "pickle", "order": {"share": Fraction(1, 3), "pair": (1, 2)}}
    call = charge(fleet, countdown=0.01, expires=600, retries=2, compression="gzip", **options)
    call.stamp(batch="b1")
    result = failed(fleet, call)
    shown = run(fleet.app, f"show --full {result.id}") + run(fleet.app, "list --json")
    assert f"secret-{face}" not in shown + Visitor(fleet.app).get(f"/tasks/{result.id}").html
    assert send(fleet, face, result)[0] == 1
    seen = value(fleet, result)
    assert (seen["currency"], seen["types"], seen["priority"]) == ("JPY", ["Fraction", "tuple"], 3)
    assert (seen["headers"], seen["stamps"]) == ({"tenant": f"secret-{face}"}, {"batch": "b1"})
    assert (seen["timelimit"], seen["timing"]) == ([90, 80], [0, None, None])


@pytest.mark.oldest
@pytest.mark.parametrize("pool", ["solo", "threads", "gevent", "eventlet"])
def test_every_pool_keeps_the_arguments_from_before_the_run(own_fleet, pool):
    if pool in ("gevent", "eventlet"):
        pytest.importorskip(pool)
    fleet = own_fleet()
    fleet.worker(pool=pool)
    result = failed(fleet, charge(fleet))
    retry(fleet.app, result.id)
    assert value(fleet, result)["currency"] == "JPY"


def test_protocol_1_message_is_kept_too(own_fleet):
    fleet = own_fleet(task_protocol=1)
    fleet.worker(pool="solo")
    result = failed(fleet, charge(fleet))
    retry(fleet.app, result.id)
    assert value(fleet, result)["currency"] == "JPY"


def test_retry_gets_a_fresh_count_of_retries_and_keeps_the_masks(fleet):
    call = step(fleet, "pin", "retried_step").set(kwargsrepr="{'label': '***'}")
    with broken(fleet, "pin"):
        result = call.delay()
        wait_state(fleet, "FAILURE", result)
        retry(fleet.app, result.id)
        assert fleet.wait_noted("retries", 4) == [0, 1, 0, 1]
        wait_state(fleet, "FAILURE", result)
    retry(fleet.app, result.id)
    assert value(fleet, result) == ["pin"]
    fleet.wait_logged(f"retried_step[{result.id}] succeeded")
    assert "'label': '***'" in run(fleet.app, f"show {result.id}")


def test_task_that_succeeds_stores_no_message_and_sees_none(own_fleet, database):
    fleet = own_fleet()
    fleet.worker()
    assert value(fleet, charge(fleet).delay())["headers"] is None
    assert stored_messages(database) == []
    result = failed(fleet, charge(fleet))
    assert len(stored_messages(database)) == 1
    retry(fleet.app, result.id)
    value(fleet, result)
    assert stored_messages(database) == []


@pytest.mark.oldest
def test_lost_task_keeps_its_message(fleet):
    last = failed(fleet, step(fleet, "lost", "deadly_step") | step(fleet, "next"), "lost")
    assert "WorkerLostError" in run(fleet.app, f"show {last.parent.id}")
    assert retry(fleet.app, last.id, resume=True)["sent"] == 1
    assert value(fleet, last) == ["next", ["lost"]]


@pytest.mark.oldest
def test_revoked_and_expired_tasks_keep_their_messages(own_fleet):
    fleet = own_fleet()
    options = {"serializer": "pickle", "order": {"share": Fraction(1, 3)}}
    worker = fleet.worker(pool="solo")
    wait_until(lambda: fleet.app.control.ping(limit=1), "the worker to hear commands")
    revoked = charge(fleet, **options)
    fleet.app.control.revoke(revoked.freeze().id, reply=True, limit=1, timeout=60)
    past = datetime.now(timezone.utc) - timedelta(seconds=1)
    results = [revoked.delay(), charge(fleet, expires=past, **options).delay()]
    assert value(fleet, fleet.tasks.echo.delay("after both")) == "after both"
    wait_state(fleet, "REVOKED", *results)
    worker.terminate()
    worker.wait(60)
    report = retry(fleet.app, state="revoked")
    assert (report["sent"], report["revoked"]) == (2, 2)
    fleet.worker(pool="solo")
    assert [value(fleet, each)["types"] for each in results] == [["Fraction"]] * 2


@pytest.mark.oldest
def test_task_that_reached_a_worker_without_its_code_runs_after_the_deploy(own_fleet):
    fleet = own_fleet()
    old = start_worker(fleet, pool="solo")
    plain = [step(fleet, face, "new_step").delay() for face in FACES]
    chains = group(step(fleet, "a", "new_step") | step(fleet, "b"), step(fleet, "c"))
    body = (chains | step(fleet, "body")).delay()
    wait_state(fleet, "FAILURE", *plain, body)
    old.terminate()
    old.wait(60)
    fleet.worker(pool="solo", test_deployed=True)
    for face, result in zip(FACES, plain, strict=True):
        assert send(fleet, face, result)[0] == 1
        assert value(fleet, result) == [face]
    assert retry(fleet.app, body.id, resume=True)["sent"] == 1
    assert value(fleet, body) == ["body", [["b", ["a"]], ["c"]]]


def test_message_survives_an_outage_in_the_broker(own_fleet, database):
    fleet = own_fleet(database_outage_timeout=0.5)
    with Relay(database.url) as relay:
        start_worker(fleet, result_backend=f"sqlresults+{relay.url}")
        relay.go_down()
        with broken(fleet, "a"):
            last = (step(fleet, "a") | step(fleet, "b")).delay()
            fleet.wait_logged("The broker keeps", 2)
        relay.come_back()
        wait_state(fleet, "FAILURE", last, last.parent)
        assert retry(fleet.app, last.id, resume=True)["sent"] == 1
        assert value(fleet, last) == ["b", ["a"]]


@pytest.mark.parametrize("imports_first", [True, False])
def test_worker_that_is_started_from_python_keeps_messages(own_fleet, imports_first):
    fleet = own_fleet()
    script = "import celery_sqlresults; " * imports_first + (
        "import sys; from celery.contrib.testing.worker import start_worker; "
        "from tests.support.workload import app\n"
        "with start_worker(app, perform_ping_check=False): sys.stdin.read()"
    )
    environment = os.environ | {"TEST_APP": json.dumps(fleet.conf)}
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdin=subprocess.PIPE):
        # Otherwise one task has the package imported, and the next shows it the worker.
        for n in range(0 if imports_first else 2):
            assert value(fleet, fleet.tasks.echo.delay(n)) == n
        result = failed(fleet, charge(fleet))
        retry(fleet.app, result.id)
        assert value(fleet, result)["currency"] == "JPY"


@pytest.mark.parametrize("broker", ["redis", "rabbitmq"])
def test_message_goes_back_by_its_exchange_and_key(own_fleet, broker):
    fleet = own_fleet(broker=broker)
    name = fleet.app.conf.task_default_queue
    fleet.worker(pool="solo")
    topic = Exchange(f"{name}.topic", type="topic", auto_delete=True)
    fleet.app.amqp.queues.add(bound := Queue(name, topic, routing_key="feed.#"))
    result = failed(fleet, charge(fleet, queue=bound, routing_key="feed.import", priority=6))
    retry(fleet.app, result.id)
    seen = value(fleet, result)
    assert (seen["key"], seen["priority"]) == ("feed.import", 6)


def test_message_is_trusted_only_as_accept_content_trusts_it(fleet):
    result = failed(fleet, charge(fleet, serializer="pickle"))
    report = retry(workload.make_app(fleet.conf | {"accept_content": ["json"]}), result.id)
    assert report["sent"] == 0
    assert "which accept_content lacks" in next(iter(report["skipped"]))


def test_subclass_that_encrypts_covers_the_message_and_the_failed_chord(own_fleet, database):
    fleet = own_fleet(result_backend=f"tests.resume.reversing:Backend+{database.url}")
    start_worker(fleet, pool="solo")
    member = step(fleet, "a").set(headers={"token": "hunter2"})
    body = failed(fleet, group(member, step(fleet, "b")) | step(fleet, "hunter3"), "a")
    wait_until(lambda: not database.scalar("SELECT count(*) FROM celery_taskmeta_chords"), "it")
    kept = [row[0] for row in database.sql("SELECT result FROM celery_taskmeta_members") if row[0]]
    stored = b"".join(stored_messages(database) + kept)
    assert b"hunter" not in stored
    assert b"hunter2" in stored[::-1] and b"hunter3" in b"".join(kept)[::-1]
    retry(fleet.app, body.id, resume=True)
    assert value(fleet, body) == ["hunter3", [["a"], ["b"]]]


def test_with_messages_switched_off_a_retry_rebuilds_the_call(own_fleet, database):
    fleet = own_fleet(database_keep_messages="off")
    start_worker(fleet, pool="solo")
    member = step(fleet, "a")
    result = member.freeze()
    body = failed(fleet, group(member, step(fleet, "b")) | step(fleet, "body"), "a")
    wait_until(lambda: not database.scalar("SELECT count(*) FROM celery_taskmeta_members"), "it")
    assert stored_messages(database) == []
    assert "was not kept" in next(iter(retry(fleet.app, body.id, resume=True)["skipped"]))
    assert "rest of its chain" in retry(fleet.app, result.id)["warnings"][0]
    assert value(fleet, result) == ["a"]


def test_tasks_fail_and_are_retried_before_the_columns_are_added(own_fleet, database, make_app):
    make_app().backend.get_state("makes the tables")
    for column in ("message", "message_checksum"):
        database.sql(f"ALTER TABLE celery_taskmeta DROP COLUMN {column}")
    revision = "UPDATE celery_taskmeta_version SET version_num = 'light_0003'"
    database.sql(f"{revision} WHERE version_num = 'light_0004'")
    fleet = own_fleet(database_auto_migrate=False)
    fleet.worker(pool="solo")
    result = failed(fleet, step(fleet, "a"), "a")
    assert retry(fleet.app, result.id, resume=True)["sent"] == 1
    assert value(fleet, result) == ["a"]
    assert "message" not in database.table().c


@pytest.mark.parametrize("other", [*released.COMMITS, "db+"])
def test_message_of_an_earlier_run_is_not_sent(own_fleet, database, other):
    fleet = own_fleet()
    fleet.worker(pool="solo")
    options = {"result_backend": f"db+{database.url}"} if other == "db+" else {"release": other}
    fleet.worker("-Q", "other", pool="solo", **options)
    first = step(fleet, "a").set(task_id="fixed")
    failed(fleet, first | step(fleet, "of the earlier run"), "a")
    assert retry(fleet.app, "fixed", dry_run=True)["left_behind"] == 1
    with broken(fleet, "a"):
        step(fleet, "a").apply_async(task_id="fixed", queue="other")
        fleet.wait_logged("step[fixed] raised unexpected", 2)
    report = retry(fleet.app, "fixed", resume=True)
    assert (report["sent"], report["follows"]) == (1, {})
    assert value(fleet, first.freeze()) == ["a"]
    assert runs(fleet) == {"a": 3}
