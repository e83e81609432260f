"""The fallback works on every broker, for every app that shares it, and across releases."""

import json
import time

import kombu
import pytest
import redis
import sqlalchemy as sa
from celery import chord

from celery_sqlresults import check
from tests.support import released
from tests.support.broker import Redis
from tests.support.databases import Database
from tests.support.fleet import Fleet
from tests.support.relay import Relay
from tests.support.servers import Postgres, wait_until
from tests.support.workload import make_app

from .steps import (
    KEPT,
    WAIT_SECONDS,
    launch,
    leave_with_broker,
    start,
    stop,
    wait_kept,
)

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]
SOON = {"database_outage_timeout": 0.2}
PROMISED_SECONDS = 10  # from the database's return, or a worker's start, to the stored outcome


def test_waiting_uses_up_no_deliveries_on_a_quorum_queue(relay, fleet_on):
    fleet = fleet_on("quorum-two-deliveries", **SOON)
    start(fleet, relay)
    result = leave_with_broker(fleet, relay)
    time.sleep(6)  # the outage
    relay.come_back()
    assert result.get(PROMISED_SECONDS) == result.id


@pytest.mark.parametrize("broker", ["restricted", "sqs-predefined", "sqs-fifo"])
def test_outcome_passes_through_a_queue_with_the_operators_rules(relay, fleet_on, broker):
    fleet = fleet_on(broker, **SOON)
    fleet.broker.provide(fleet.fallback_queue)
    start(fleet, relay)
    result = leave_with_broker(fleet, relay)
    relay.come_back()
    assert result.get(WAIT_SECONDS) == result.id


def test_outcome_survives_restarts_in_an_outage_with_sqs_long_polling(relay, fleet_on):
    fleet = fleet_on("sqs-long-polling", **SOON)
    worker = start(fleet, relay, pool="prefork", concurrency=1)
    result = leave_with_broker(fleet, relay)
    stop(worker)
    launch(fleet, relay, pool="prefork", concurrency=1)
    relay.come_back()
    assert result.get(PROMISED_SECONDS) == result.id


@pytest.mark.oldest
def test_time_limit_does_not_spoil_a_success_on_the_sqlalchemy_transport(relay, fleet_on):
    fleet = fleet_on("sqlalchemy", task_time_limit=3)
    start(fleet, relay, pool="prefork", concurrency=1)
    relay.refuse()
    result = fleet.tasks.end.delay("returns")
    endings = f"{result.id}] succeeded", "Hard time limit"
    wait_until(lambda: any(each in fleet.log() for each in endings), "the task to end")
    relay.come_back()
    assert result.get(WAIT_SECONDS) == "returns"


@pytest.mark.parametrize("first", [start, launch], ids=["reached before", "never reached"])
def test_apps_whose_databases_have_one_name_get_their_own_outcomes(
    database, relay, fleet_on, private, tmp_path, first
):
    server, name = private(Postgres, fsync="off"), sa.make_url(database.url).database
    server.sql(f"CREATE DATABASE {name}")
    namesake = Database("postgresql", f"{server.url.rpartition('/')[0]}/{name}")
    ours = fleet_on(task_routes={"*": {"queue": "ours"}}, **SOON)
    if first is launch:
        relay.refuse()
    first(ours, relay, "-Q", "ours")
    result = leave_with_broker(ours, relay)

    (folder := tmp_path / "theirs").mkdir()
    conf = ours.broker.conf | SOON | {"task_routes": {"*": {"queue": "theirs"}}}
    with Fleet(namesake.url, folder, **conf) as theirs, Relay(namesake.url) as their_relay:
        assert theirs.fallback_queue == ours.fallback_queue
        start(theirs, their_relay, "-Q", "theirs")
        # Theirs is behind ours in the queue, so by its arrival their worker has seen both.
        their_result = leave_with_broker(theirs, their_relay)
        their_relay.come_back()
        assert their_result.get(WAIT_SECONDS) == their_result.id
        assert result.id not in namesake.ids()
        relay.come_back()
        assert result.get(WAIT_SECONDS) == result.id
        assert their_result.id not in database.ids()


@pytest.mark.parametrize("broker", ["restricted", "sqs-predefined"])
def test_check_names_the_queue_that_an_operator_must_make(fleet_on, broker):
    fleet = fleet_on(broker)
    fleet.app.backend.mark_as_done("makes the tables", None)

    def finding():
        with make_app(fleet.conf) as app:
            [found] = [each for each in check(app) if each["check"] == "broker"]
        return found

    spellings = fleet.fallback_queue, fleet.fallback_queue.replace(".", "-")
    before = finding()
    assert before["level"] != "ok"
    assert any(name in before["message"] for name in spellings)
    assert before["fix"]
    fleet.broker.provide(fleet.fallback_queue)
    after = finding()
    assert after["level"] == "ok"
    assert any(name in after["message"] for name in spellings)
    assert fleet.kept() == 0


def test_message_of_an_unknown_format_is_kept_and_blocks_no_other(relay, fleet_on):
    fleet = fleet_on("classic", **SOON)
    newer = json.dumps({"format": 99, "what": "a later release would understand"})
    with fleet.app.connection_for_write() as connection:
        queue = kombu.Queue(fleet.fallback_queue, durable=True)(connection)
        queue.declare()
        connection.Producer().publish(
            newer, routing_key=queue.name, content_type="application/json", content_encoding="utf-8"
        )
        worker = start(fleet, relay)
        result = leave_with_broker(fleet, relay)
        relay.come_back()
        assert result.get(WAIT_SECONDS) == result.id
        stop(worker)
        left = [kombu.utils.encoding.bytes_to_str(each.body) for each in iter(queue.get, None)]
    assert newer in left


def test_chord_body_that_cannot_be_read_blocks_no_other_outcome(database, relay, fleet_on):
    fleet = fleet_on(**SOON)
    start(fleet, relay)
    relay.refuse()
    member = fleet.tasks.end.s("returns", "gate")
    member_result = member.freeze()
    chord([member], fleet.tasks.record.s())()
    database.sql("UPDATE celery_taskmeta_chords SET body = 'neither JSON nor a pickle'")
    fleet.open_gate("gate")
    wait_kept(fleet, member_result)
    behind = leave_with_broker(fleet, relay)
    relay.come_back()
    assert behind.get(PROMISED_SECONDS) == behind.id
    assert member_result.state == "SUCCESS"
    wait_until(lambda: not fleet.kept(), "the queue to empty")


@pytest.mark.parametrize(
    ("sender", "receiver"), [(released.LATEST, None), (None, released.LATEST)], ids=["up", "down"]
)
def test_outcomes_pass_between_releases(database, relay, fleet_on, sender, receiver):
    fleet = fleet_on(**SOON)
    tasks = fleet.tasks
    worker = start(fleet, relay, release=sender)
    relay.refuse()
    body = chord([tasks.end.s("returns")], tasks.record.s())()
    failure = tasks.end.delay("raises")
    fleet.wait_logged(KEPT, 2)
    stop(worker)
    launch(fleet, database, release=receiver)
    assert isinstance(failure.get(WAIT_SECONDS, propagate=False), KeyError)
    assert body.get(WAIT_SECONDS) == ["returns"]
    assert len(fleet.noted("began")) == 2


def test_worker_that_saw_the_outage_stores_what_another_left_behind(relay, fleet_on):
    fleet = fleet_on()
    start(fleet, relay, pool="prefork", concurrency=1)
    leaving = start(fleet, relay, queue="leaving")
    relay.refuse()
    held = fleet.tasks.end.delay("returns")
    left = fleet.tasks.end.apply_async(["returns"], queue="leaving")
    fleet.wait_noted("began", 2)
    stop(leaving)
    wait_kept(fleet, left)
    relay.come_back()
    assert [each.get(PROMISED_SECONDS) for each in (left, held)] == ["returns"] * 2


def test_idle_worker_sends_the_broker_nothing(relay, fleet_on, private):
    server = private(Redis)
    options = {"polling_interval": 30}
    fleet = fleet_on(broker_url=server.url, broker_transport_options=options, **SOON)

    def is_silent():
        with redis.Redis.from_url(server.url) as client:
            before = client.info("stats")["total_commands_processed"]
            time.sleep(3)
            return client.info("stats")["total_commands_processed"] == before + 1  # the first INFO

    start(fleet, relay, pool="prefork", concurrency=1)
    wait_until(is_silent, "the worker to fall silent", 20)
    result = leave_with_broker(fleet, relay)
    relay.come_back()
    assert result.get(PROMISED_SECONDS) == result.id
    wait_until(is_silent, "the worker to fall silent again", 30)
