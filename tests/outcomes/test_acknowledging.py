"""An outcome that nobody has taken is never acknowledged, and a broker that refuses costs nothing.

The broker here refuses because the app may not make the queue, and no operator has.
"""

import pytest

from .steps import WAIT_SECONDS, SlowStores, launch, start, stop

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]


@pytest.mark.parametrize("pool", ["prefork", "solo"])
def test_task_is_delivered_again_if_its_worker_exits_with_the_outcome(
    database, relay, fleet_on, pool
):
    fleet = fleet_on("restricted", task_acks_late=True, database_outage_timeout=0.2)
    worker = start(fleet, relay, pool=pool, concurrency=1)
    relay.refuse()
    result = fleet.tasks.end.delay("returns")
    fleet.wait_logged("The broker cannot take the")
    stop(worker)
    assert fleet.broker.count(fleet.app, fleet.broker.queue) == 1
    launch(fleet, database)
    assert result.get(WAIT_SECONDS) == "returns"
    assert fleet.noted("began") == [result.id] * 2


def test_broker_that_refuses_lets_a_slow_store_finish(database, fleet_on):
    fleet = fleet_on("restricted", database_outage_timeout=0.5)
    start(fleet, database)
    stores = SlowStores(database, 2.5)
    result = fleet.tasks.end.delay("returns")
    assert result.get(WAIT_SECONDS) == "returns"
    fleet.wait_logged(f"{result.id}] succeeded")
    assert stores.attempts() == 1
