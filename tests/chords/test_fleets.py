"""Chords in fleets of several queues, services and backends. db+ or Redis ends each of these."""

import logging
import time
from datetime import timedelta

import pytest
from celery import chord, group
from celery.exceptions import ChordError

from celery_sqlresults.chords import opening
from celery_sqlresults.models import utcnow
from tests.cli.running import findings, objects, run
from tests.support import released
from tests.support.fleet import Fleet
from tests.support.members import Members, db_plus_url, has_worker, make_db_plus_tables, rows_left
from tests.support.relay import Relay
from tests.support.servers import wait_until

pytestmark = [pytest.mark.on("postgresql", but=("citus",)), pytest.mark.slow]

POLL = "Task celery.chord_unlock"


@pytest.fixture
def fleet_with(database, make_fleet):
    return lambda **conf: make_fleet(database, test_tasks="chord_tasks", **conf)


def start(fleet, *arguments, **conf):
    worker = fleet.worker(*arguments, **{"concurrency": 1, **conf})
    wait_until(lambda: has_worker(fleet.app), "the worker to reach the database")
    return worker


def stop(worker):
    worker.terminate()
    wait_until(lambda: worker.status() == "zombie", "the worker to exit")


def waiting_in(fleet, queue):
    with fleet.app.connection_for_write() as connection:
        return fleet.app.amqp.queues[queue](connection).queue_declare().message_count


def chords_table(database):
    return database.table("celery_taskmeta_chords")


def wait_for_sweeps(database, count=2):
    due = "SELECT date_due FROM celery_taskmeta_chords"
    seen = set()
    wait_until(lambda: seen.add(database.scalar(due)) or len(seen) > count, "the chord's sweeps")


def skip_polling_timeout(database):
    """As if a minute had passed since the last member was counted."""
    counted = "SELECT count(*) = 1 FROM celery_taskmeta_members WHERE awaited_by IS NOT NULL"
    wait_until(lambda: database.scalar(counted), "only the polling task to be awaited")
    for table, column in [("adoption", "date_adopted"), ("members", "date_done")]:
        database.sql(f"UPDATE celery_taskmeta_{table} SET {column} = {column} - interval '1 min'")


# Routes


def test_body_follows_its_senders_route_to_a_service_with_its_own_code(fleet_with):
    fleet = fleet_with(task_routes={"echo": "shop", "billing.*": "billing"})
    start(fleet, task_routes=None, task_default_queue="shop")
    start(fleet, task_routes=None, task_default_queue="billing", test_has_body=True)
    header = [fleet.tasks.echo.s(1), fleet.tasks.echo.s(2)]
    total = fleet.app.signature("billing.total")
    assert chord(header, total)().get(timeout=60) == 3
    assert chord(header, total | fleet.tasks.where.s())().get(timeout=60) == ["billing", 3]
    assert chord(header, group(total.clone(), total.clone()))().get(timeout=60) == [3, 3]
    assert (fleet.noted("body"), POLL in fleet.log()) == ([[1, 2]] * 4, False)


def test_body_without_a_senders_route_goes_where_it_can_run(database, fleet_with):
    fleet = fleet_with()
    own = {"task_default_queue": "shop"}
    start(fleet, "-Q", "shop,routed", task_routes={"record": "routed"}, result_extended=True, **own)
    start(fleet, test_has_body=True)
    header = [fleet.tasks.echo.s(1).set(queue="shop")]
    routed = chord(header, fleet.tasks.record.s("routed"))()
    assert routed.get(timeout=60) == [1]
    queue = "SELECT queue FROM celery_taskmeta WHERE task_id = :id"
    assert database.scalar(queue, id=routed.id) == "routed"
    assert chord(header, fleet.tasks.where.s())().get(timeout=60) == ["shop", [1]]
    assert chord(header, fleet.app.signature("billing.total"))().get(timeout=60) == 1


def test_chord_needs_no_default_queue_to_exist(make_app):
    app = make_app(task_queues={"only": {}}, task_routes={"*": "only"})
    app.conf.task_create_missing_queues = False
    members = Members(app, 1)
    members.succeed(0, 1)
    assert members.sent == [[1]]


def test_router_function_sees_the_bodys_arguments(fleet_with):
    fleet = fleet_with(task_routes=["tests.support.chord_tasks.route_by_result"])
    start(fleet, "-Q", "celery,small,large")
    tasks = fleet.tasks
    found = [chord([tasks.echo.s(n)], tasks.where.s())().get(timeout=60) for n in (1, 11)]
    assert found == [["small", [1]], ["large", [11]]]


def test_chord_sent_with_no_worker_running_needs_no_default_queue(database, fleet_with):
    fleet = fleet_with(task_routes=dict.fromkeys(("echo", "total", "record"), "work"))
    tasks = fleet.tasks

    def send():
        return (group(tasks.echo.s(1), tasks.echo.s(2)) | (tasks.total.s() | tasks.record.s()))()

    on_new_tables = send()
    worker = fleet.worker("-Q", "work", concurrency=1)
    assert on_new_tables.get(timeout=60) == 3
    stop(worker)
    polls = waiting_in(fleet, "celery")
    scaled_to_zero = send()
    fleet.worker("-Q", "celery,work", concurrency=1)
    assert scaled_to_zero.get(timeout=60) == 3
    wait_until(lambda: f"{POLL}[" in fleet.log() and not rows_left(database), "the late poll")
    assert (polls, fleet.noted("body")) == (1, [3, 3])
    fleet.wait_logged(POLL, 2)  # received, and succeeded
    assert fleet.log().count(POLL) == 2


def test_first_worker_ends_a_chord_whose_members_a_release_ran(database, fleet_with):
    fleet = fleet_with()
    tasks = fleet.tasks
    body = group(tasks.record.s().set(queue="work"))  # its polling task goes to the default queue
    result = chord([tasks.echo.s(1).set(queue="work")], body)()
    fleet.worker("-Q", "work", concurrency=1, release=released.FIRST)
    skip_polling_timeout(database)
    fleet.worker("-Q", "other", concurrency=1)
    assert result.get(timeout=60) == fleet.noted("body") == [[1]]


# Rollouts


def test_services_still_on_db_plus_end_a_chord_though_another_has_switched(database, fleet_with):
    make_db_plus_tables(database)
    fleet = fleet_with()
    tasks = fleet.tasks
    old = fleet.worker(concurrency=1, result_backend=db_plus_url(database))
    fleet.app.backend.get_state("any")  # which adopts the tables
    fleet.worker("-Q", "third", concurrency=1)
    counting = "SELECT count(*) FROM celery_taskmeta_adoption WHERE kind = 'counting'"
    wait_until(lambda: database.scalar(counting), "the third to be known")
    from_a_task = tasks.fan_out.apply_async([3], queue="third").get(timeout=60)
    assert chord([tasks.echo.s(1), tasks.echo.s(2)], tasks.record.s())().get(timeout=60) == [1, 2]
    assert fleet.app.AsyncResult(from_a_task).get(timeout=60) == [0, 1, 2]
    assert sorted(fleet.noted("body")) == [[0, 1, 2], [1, 2]]

    stop(old)
    assert "sqlresults rollout end" in findings(fleet.app)["polling"]["fix"]
    assert "only counted" in run(fleet.app, "rollout end")
    assert "polling" not in findings(fleet.app)
    third = [tasks.echo.s(4).set(queue="third")], tasks.echo.s().set(queue="third")
    polls = fleet.log().count(POLL)
    assert (chord(*third)().get(timeout=60), fleet.log().count(POLL)) == ([4], polls)
    wait_until(lambda: not rows_left(database), "the rows of all three chords to go")
    assert len(fleet.noted("body")) == 2


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_rollout_can_be_started_and_ended_on_any_tables(database, app):
    app.backend.get_state("any")
    assert "until a first worker" in run(app, "rollout")
    for _ in range(2):
        assert "A rollout began" in run(app, "rollout START")
    assert "A rollout began" in run(app, "rollout status")
    for _ in range(2):
        assert "No rollout" in run(app, "rollout end")
    assert "'stop' is not one of" in run(app, "rollout stop", status=2)


def test_chord_that_db_plus_ended_unseen_is_not_listed_or_sent_again(database, fleet_with):
    make_db_plus_tables(database)
    fleet = fleet_with()
    tasks = fleet.tasks
    old = fleet.worker(concurrency=1, result_backend=db_plus_url(database))
    chord([tasks.echo.s(1)], tasks.record.s().set(ignore_result=True))()
    fleet.wait_noted("body")
    stop(old)
    run(fleet.app, "rollout end")
    assert len(objects(fleet.app, "chords")) == 1
    start(fleet, task_default_queue="not the client's")
    skip_polling_timeout(database)
    wait_until(lambda: not objects(fleet.app, "chords"), "the chord to leave the list")
    assert (findings(fleet.app)["chords"]["level"], fleet.noted("body")) == ("ok", [[1]])


def test_late_polling_task_ends_a_chord_once_during_a_rollout(database, fleet_with):
    make_db_plus_tables(database)
    fleet = fleet_with()
    fleet.worker(concurrency=1)
    result = chord([fleet.tasks.echo.s(1)], fleet.tasks.record.s().set(queue="backlog"))()
    skip_polling_timeout(database)
    wait_until(lambda: not objects(fleet.app, "chords"), "the sweep to leave it")
    assert waiting_in(fleet, "backlog") == 1  # the polling task, and no body
    fleet.app.control.add_consumer("backlog")
    assert result.get(timeout=60) == [1]
    wait_until(lambda: not rows_left(database), "the chord's rows to go")
    assert fleet.noted("body") == [[1]]


def test_tables_that_a_release_adopted_and_served_are_not_polled(database, fleet_with):
    make_db_plus_tables(database)
    fleet = fleet_with()
    fleet.worker(concurrency=1, release=released.LATEST)
    served = "SELECT count(*) FROM celery_taskmeta_adoption WHERE kind LIKE 'w%'"
    wait_until(lambda: "celery_taskmeta_members" in database.tables(), "the tables")
    wait_until(lambda: database.scalar(served), "its worker to reach the database")
    assert chord([fleet.tasks.quiet.s(1)], fleet.tasks.echo.s())().get(timeout=60) == [1]
    assert POLL not in fleet.log()


# Ids that are used again


def test_chord_sent_again_waits_for_the_new_run_of_a_failed_member(database, fleet_with):
    fleet = fleet_with()
    tasks = fleet.tasks
    start(fleet)

    def send(queue):
        member = tasks.fails_until_fixed.s().set(task_id="fixed id", queue=queue)
        return chord([member, tasks.echo.s(1)], tasks.record.s())()

    assert isinstance(send("celery").get(timeout=60, propagate=False), ChordError)
    wait_until(lambda: not rows_left(database), "the first chord to close")
    fleet.open_gate("fixed")
    again = send("backlog")
    wait_for_sweeps(database)
    fleet.app.control.add_consumer("backlog")
    # On any backend, `propagate` would raise the old error from the member's own result.
    assert again.get(timeout=60, propagate=False) == ["new", 1]


def test_chord_waits_for_a_failed_member_that_is_running_again(database, fleet_with):
    fleet = fleet_with(task_track_started=True)
    tasks = fleet.tasks
    start(fleet, concurrency=2)
    member = tasks.fails_until_fixed.s("second run").set(task_id="again")
    result = chord([member, tasks.gated.s("other", 1)], tasks.record.s())()
    counted = "SELECT status FROM celery_taskmeta_members WHERE task_id = 'again'"
    wait_until(lambda: database.scalar(counted) == "FAILURE", "the member to fail")
    fleet.open_gate("fixed")
    member.apply_async(group_id=result.parent.id, chord=tasks.record.s().set(task_id=result.id))
    wait_until(lambda: fleet.app.backend.get_state("again") == "STARTED", "its second run")
    fleet.open_gate("other")
    fleet.wait_logged(f"{result.parent[1].id}] succeeded")
    wait_for_sweeps(database, 1)
    fleet.open_gate("second run")
    assert (result.get(timeout=60), fleet.noted("body")) == (["new", 1], [["new", 1]])


# Ending


def test_short_time_limit_leaves_no_small_body_to_the_sweep(database, fleet_with):
    fleet = fleet_with(task_time_limit=10)
    tasks = fleet.tasks
    start(fleet)
    bodies = tasks.total.s() | tasks.echo.s(), group(tasks.total.s(), tasks.total.s())
    results = [chord([tasks.echo.s(1).set(queue="later")], body)() for body in bodies]
    database.sql(chords_table(database).update().values(date_due=utcnow() + timedelta(days=1)))
    fleet.app.control.add_consumer("later")
    assert [each.get(timeout=60) for each in results] == [1, [1, 1]]


@pytest.mark.parametrize("known_to_client", [True, False])
def test_apps_own_polling_task_ends_its_chords(fleet_with, known_to_client):
    fleet = fleet_with(test_own_polling_task=known_to_client)
    tasks = fleet.tasks

    def send():
        return chord([tasks.fail.s(), tasks.echo.s(1)], tasks.record.s())()

    early = send()
    start(fleet, test_own_polling_task=True)
    ended = [each.get(timeout=60, propagate=False) for each in (early, send())]
    assert ended == fleet.noted("body") == [[1], [1]]


def test_max_retries_is_warned_of_once(app, caplog):
    opening._warn_of_max_retries.cache_clear()
    echo = app.tasks["echo"]
    with caplog.at_level(logging.WARNING):
        chord([echo.s(1)], echo.s()).apply_async()
        assert "max_retries" not in caplog.text
        for _ in range(2):
            chord([echo.s(1)], echo.s()).apply_async(max_retries=3)
    assert caplog.text.count("max_retries has no effect") == 1


def megabytes_to_end(fleet, immutable):
    tasks = fleet.tasks
    fleet.worker(concurrency=1)
    before = tasks.peak_megabytes.delay().get(timeout=60)
    body = tasks.peak_megabytes.s().set(immutable=immutable)
    header = [tasks.big.s(2**20) for _ in range(150 if immutable else 40)]
    return chord(header, body)().get(timeout=120) - before


def test_immutable_body_needs_no_value(fleet_with):
    assert megabytes_to_end(fleet_with(), immutable=True) < 30


def test_values_cost_about_as_much_memory_as_on_db_plus(database, fleet_with, tmp_path):
    (folder := tmp_path / "peer").mkdir()
    make_db_plus_tables(database)
    with Fleet("", folder, result_backend=db_plus_url(database), test_tasks="chord_tasks") as peer:
        theirs = megabytes_to_end(peer, immutable=False)
    ours = megabytes_to_end(fleet_with(), immutable=False)
    assert ours <= theirs * 1.2


# Sweeping


def test_idle_worker_lets_the_database_sleep(database, make_fleet):
    with Relay(database.url) as relay:
        fleet = make_fleet(database)
        start(fleet, result_backend=f"sqlresults+{relay.url}", database_pool_idle_timeout=0.5)
        assert chord([fleet.tasks.echo.s(1)], fleet.tasks.echo.s())().get(timeout=60) == [1]
        fleet.app.backend.close()
        wait_until(lambda: not database.connections(), "the worker's connections to close")
        time.sleep(2)  # for the sweep that finds the chord gone
        sessions = relay.accepted
        time.sleep(17)
        assert (relay.accepted, database.connections()) == (sessions, set())


def test_next_worker_rescues_a_chord_though_the_client_is_configured_otherwise(
    database, fleet_with
):
    fleet = fleet_with(task_routes={"*": "shop"})
    own = {"task_routes": None, "task_default_queue": "shop"}
    worker = start(fleet, **own)
    header = [fleet.tasks.kills_the_worker_before_the_body.s("marked")]
    result = chord(header, fleet.tasks.record.s())()
    wait_for_sweeps(database, 1)
    fleet.open_gate("marked")
    wait_until(lambda: worker.status() == "zombie", "the worker to be killed")
    start(fleet, **own)
    assert (result.get(timeout=30), fleet.noted("body")) == ([1], [[1]])


def test_idle_worker_sweeps_for_a_task_that_it_discards(fleet_with):
    fleet = fleet_with(task_routes={"*": "shop"})
    tasks = fleet.tasks
    start(fleet, task_default_queue="shop")
    expired = tasks.echo.s(1).set(expires=utcnow().isoformat() + "+00:00")
    for first in (expired, fleet.app.signature("no.such.task")):
        result = chord([first | tasks.echo.s()], tasks.echo.s())()
        wait_until(result.ready, "the chord to fail")
        assert isinstance(result.result, ChordError)
