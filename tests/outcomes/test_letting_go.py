"""A worker that has to let go of an outcome: at a hard time limit, or in a shutdown."""

import pytest
from celery.exceptions import SoftTimeLimitExceeded

from .steps import WAIT_SECONDS, launch, start, stop

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]


@pytest.mark.parametrize(("pool", "release"), [("gevent", None), ("prefork", "5.5")])
def test_task_is_requeued_before_its_hard_limit_if_nobody_takes_its_outcome(
    relay, fleet_on, pool, release
):
    fleet = fleet_on("restricted", task_acks_late=True)  # the app may not make the fallback queue
    start(fleet, relay, pool=pool, concurrency=1, release=release)
    relay.refuse()
    result = fleet.tasks.end.apply_async(["returns"], time_limit=4)
    fleet.wait_noted("began", 2)
    relay.come_back()
    assert result.get(WAIT_SECONDS) == "returns"


def test_shutdown_with_a_silent_database_does_not_wait_for_a_connection(database, relay, fleet_on):
    fleet = fleet_on()
    worker = start(fleet, relay)
    result = fleet.tasks.gated.delay("silent", 1)
    fleet.wait_noted("entered")
    relay.go_silent(new_ones_too=True)
    fleet.open_gate("silent")
    fleet.wait_noted("left")
    stop(worker)
    assert "does not answer a ping" in fleet.log()
    launch(fleet, database)
    assert result.get(WAIT_SECONDS) == 1


def test_soft_limit_strikes_again_in_a_child_that_has_requeued_a_task(relay, fleet_on):
    fleet = fleet_on("restricted", task_acks_late=True)
    start(fleet, relay, pool="prefork", concurrency=1)
    relay.refuse()
    requeued = fleet.tasks.end.apply_async(["returns"], soft_time_limit=3, time_limit=4)
    fleet.wait_noted("began", 2)
    relay.come_back()
    assert requeued.get(WAIT_SECONDS) == "returns"
    late = fleet.tasks.nap.apply_async([30], soft_time_limit=0.5)
    assert isinstance(late.get(WAIT_SECONDS, propagate=False), SoftTimeLimitExceeded)
