"""The state that a task leaves behind is an outcome, whatever it is called."""

import time

import pytest

from tests.support.servers import wait_until

from .steps import REJECTED, start, wait_kept, wait_state

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]
RECYCLING = "--max-tasks-per-child=1"


def test_custom_state_outlives_a_recycled_child_far_from_the_database(relay, fleet_on):
    fleet = fleet_on()
    start(fleet, relay, RECYCLING, pool="prefork", concurrency=3)
    relay.delay = 0.08
    for result in [fleet.tasks.end.delay("skips") for _ in range(5)]:
        wait_state(result, "SKIPPED")
        assert result.info == {"why": "skips"}


@pytest.mark.oldest
def test_last_states_outlive_a_restart_of_the_database(relay, fleet_on):
    fleet = fleet_on()
    start(fleet, relay, RECYCLING, pool="prefork", concurrency=3)
    relay.refuse()
    states = {"skips": "SKIPPED", "rejects": REJECTED, "retries later": "RETRY"}
    results = {way: fleet.tasks.end.delay(way) for way in states}
    fleet.wait_noted("began", 3)
    time.sleep(3)  # the outage
    relay.come_back()
    for way, state in states.items():
        wait_state(results[way], state)


def test_last_state_from_the_broker_does_not_replace_a_later_outcome(relay, fleet_on):
    fleet = fleet_on(database_outage_timeout=0.2)
    start(fleet, relay)
    relay.refuse()
    retried, skipped = fleet.tasks.end.delay("retries later"), fleet.tasks.end.delay("skips")
    wait_kept(fleet, skipped, "SKIPPED")
    fleet.app.backend.mark_as_failure(retried.id, KeyError("its next run, on another worker"))
    relay.come_back()
    wait_state(skipped, "SKIPPED")  # which was behind the RETRY in the queue
    assert retried.state == "FAILURE"


def test_progress_that_the_server_held_up_does_not_replace_the_last_state(database, fleet_on):
    fleet = fleet_on()
    start(fleet, database, task_track_started=True, database_outage_timeout=1)
    database.sql(
        "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS"
        " 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN new; END';"
        "CREATE TRIGGER hold BEFORE INSERT ON celery_taskmeta"
        " FOR EACH ROW WHEN (new.status = 'STARTED') EXECUTE FUNCTION hold()"
    )
    with database.transaction() as holder:
        holder.exec_driver_sql("SELECT pg_advisory_xact_lock(1)")
        result = fleet.tasks.end.delay("skips")
        wait_until(lambda: result.state == "SKIPPED", "the last state to come through the broker")
    with database.transaction() as after:  # it waits for the write that was held up
        after.exec_driver_sql("LOCK TABLE celery_taskmeta")
    assert result.state == "SKIPPED"


def test_retry_that_is_stored_late_keeps_the_next_runs_failure(database, fleet_on):
    fleet = fleet_on()
    start(fleet, database, pool="prefork", concurrency=2)
    result = fleet.tasks.overtaken.delay()
    fleet.wait_logged(f"{result.id}] retry")
    assert result.state == "FAILURE"
