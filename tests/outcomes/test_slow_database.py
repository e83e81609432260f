"""Slow is not down: a statement that has not failed is left to finish."""

import time

import pytest
from celery.exceptions import BackendError, TimeoutError
from sqlalchemy.exc import SQLAlchemyError

from tests.conftest import app_for

from .steps import KEPT, WAIT_SECONDS, SlowStores, begin_shutdown, start, wait_kept

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]


def test_slow_store_is_attempted_once(database, fleet_on):
    fleet = fleet_on()
    start(fleet, database)
    stores = SlowStores(database, 2.5)
    results = [fleet.tasks.echo.delay(n) for n in range(2)]
    fleet.wait_logged("succeeded", 3)
    assert [each.get(WAIT_SECONDS) for each in results] == [0, 1]
    assert stores.attempts() == 2
    assert KEPT not in fleet.log()


def test_slow_store_finishes_during_a_warm_shutdown(database, fleet_on):
    fleet = fleet_on()
    worker = start(fleet, database, pool="prefork", concurrency=1)
    stores = SlowStores(database, 1.5)
    result = fleet.tasks.end.delay("returns", "gate")
    fleet.wait_noted("began")
    begin_shutdown(fleet, worker)
    fleet.open_gate("gate")
    worker.wait(WAIT_SECONDS)
    assert (result.state, stores.attempts(), fleet.kept()) == ("SUCCESS", 1, 0)


def test_result_too_large_for_the_broker_is_stored_during_a_warm_shutdown(relay, fleet_on):
    fleet, size = fleet_on("classic", task_acks_late=True), 20_000_000
    worker = start(fleet, relay, pool="prefork", concurrency=1)
    relay.bytes_per_second = 10_000_000
    result = fleet.tasks.end.delay("is large", "gate", size)
    fleet.wait_noted("began")
    begin_shutdown(fleet, worker)
    fleet.open_gate("gate")
    worker.wait(WAIT_SECONDS)
    assert result.state == "SUCCESS"
    assert len(result.result) == size


@pytest.mark.parametrize("limit", ["database_outage_timeout", "task_time_limit"])
def test_broker_gets_a_copy_before_the_callers_own_limit(database, fleet_on, limit):
    fleet = fleet_on()
    fleet.app.backend.mark_as_done("makes the tables", None)
    start(fleet, database, pool="prefork", concurrency=1, **{limit: 3})
    with database.transaction() as holder:
        holder.exec_driver_sql("LOCK TABLE celery_taskmeta")
        result = fleet.tasks.end.delay("returns")
        wait_kept(fleet, result)
        fleet.wait_logged(f"{result.id}] succeeded")
    assert result.get(WAIT_SECONDS) == "returns"
    assert "Hard time limit" not in fleet.log()


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("timeout", [1, 4])
def test_timeout_does_not_bound_fetching_a_stored_value(backend, relay, timeout):
    value = "x" * 600_000
    backend.mark_as_done("large", value)
    app = app_for(relay.url)
    assert app.AsyncResult("connects").state == "PENDING"
    relay.bytes_per_second = 200_000
    assert app.AsyncResult("large").get(timeout=timeout) == value


@pytest.mark.on("postgresql", "mariadb")
def test_timeout_bounds_learning_the_state_on_a_silent_link(relay):
    app = app_for(relay.url)
    assert app.AsyncResult("connects").state == "PENDING"
    relay.go_silent(new_ones_too=True)
    started = time.monotonic()
    with pytest.raises(TimeoutError):
        app.AsyncResult("unknown").get(timeout=1)
    assert time.monotonic() - started < 10  # and not the 30 s that connecting may take


@pytest.mark.parametrize("call", ["delay", "read"])
def test_client_waits_for_a_database_that_is_waking(backend, relay, call):
    backend.mark_as_done("stored", 1)
    relay.fall_asleep(8)
    app = app_for(relay.url, database_track_sent=call == "delay")
    if call == "delay":
        assert app.tasks["echo"].delay(1).id
    assert app.AsyncResult("stored").result == 1


def test_client_fails_soon_when_connections_are_refused(relay):
    relay.refuse()
    started = time.monotonic()
    with pytest.raises((BackendError, SQLAlchemyError)):
        app_for(relay.url).backend.get_state("any")
    assert time.monotonic() - started < 15  # and not the 30 s that connecting may take
