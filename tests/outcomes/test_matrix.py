"""Every way to end a task, over brokers, pools and conditions of the database.

By default a seeded slice runs, in which every pair of choices occurs. TEST_OUTCOMES=all runs every
combination, and TEST_OUTCOMES_SEED chooses another slice.
"""

import itertools
import os
import random
from typing import NamedTuple

import pytest
from celery import chord

from tests.support.endings import LARGE_BYTES
from tests.support.servers import wait_until

from .steps import (
    KEPT,
    REJECTED,
    WAIT_SECONDS,
    SlowStores,
    begin_shutdown,
    launch,
    start,
    wait_kept,
)

pytestmark = [pytest.mark.on("postgresql"), pytest.mark.slow]

IS_WHOLE = os.environ.get("TEST_OUTCOMES") == "all"
SEED = os.environ.get("TEST_OUTCOMES_SEED", "1")
BROKERS = ("redis", "classic", "quorum", "sqs", "sqlalchemy")
POOLS = ("prefork", "recycling", "solo", "threads", "gevent", "eventlet")
# The database works in the first five, so `db+` keeps every outcome there.
WORKING = ("healthy", "far", "slow", "thin", "shutdown")
CONDITIONS = (*WORKING, "down", "shutdown-while-down")


class Ending(NamedTuple):
    """What a task leaves behind: its state, and its value or the name of its error."""

    state: str
    value: object


IN_THE_TASK = {
    "returns": Ending("SUCCESS", "returns"),
    "raises": Ending("FAILURE", "KeyError"),
    "is large": Ending("SUCCESS", "x" * LARGE_BYTES),
    "reports and returns": Ending("SUCCESS", "reports and returns"),
    "skips": Ending("SKIPPED", {"why": "skips"}),
    "rejects": Ending(REJECTED, "Reject" if REJECTED == "FAILURE" else {"why": "rejects"}),
    "retries later": Ending("RETRY", "KeyError"),
    "is no JSON": Ending("FAILURE", "EncodeError"),
}
IN_A_WORKFLOW = {"is a member": Ending("SUCCESS", "is a member")}
BEFORE_THE_TASK = {"expires": Ending("REVOKED", "TaskRevokedError")}
BY_PREFORK = {
    "passes its soft limit": Ending("FAILURE", "SoftTimeLimitExceeded"),
    "passes its hard limit": Ending("FAILURE", "TimeLimitExceeded"),
    "is killed": Ending("FAILURE", "WorkerLostError"),
}
OPTIONS = {
    "expires": {"expires": 0.001},
    "passes its soft limit": {"soft_time_limit": 1},
    "passes its hard limit": {"time_limit": 1},
}
# For one result, longer than any deadline meant for a ping. For states that are not final, longer
# than a task waits for its progress.
SLOW_SECONDS = (
    "CASE WHEN NEW.task_id = 'returns' THEN 2.2"
    " WHEN NEW.status IN ('SUCCESS', 'FAILURE', 'REVOKED') THEN 0.1 ELSE 0.6 END"
)


def pairs_of(case):
    return set(itertools.combinations(case, 2))


def pairwise(cases, rng):
    """Few of the cases, among which every pair of choices still occurs."""
    cases = rng.sample(cases, len(cases))
    missing = set().union(*map(pairs_of, cases))
    while missing:
        best = max(cases, key=lambda case: len(pairs_of(case) & missing))
        missing -= pairs_of(best)
        yield best


# A child that is forked while the main loop reads a SQLite broker inherits its lock, and can then
# publish nothing, not even Celery's own retries.
EVERY_CASE = [
    case
    for case in itertools.product(BROKERS, POOLS, CONDITIONS)
    if case[:2] != ("sqlalchemy", "recycling")
]
CASES = EVERY_CASE if IS_WHOLE else sorted(pairwise(EVERY_CASE, random.Random(SEED)))
PEER_CASES = list(itertools.product(POOLS, WORKING)) if IS_WHOLE else [("recycling", "far")]


def endings_for(pool, condition, rng):
    if condition.startswith("shutdown"):
        # Only tasks that are running when the shutdown begins, and a solo worker runs one.
        return dict([rng.choice(list(IN_THE_TASK.items()))]) if pool == "solo" else IN_THE_TASK
    by_pool = BY_PREFORK if pool in ("prefork", "recycling") else {}
    return IN_THE_TASK | IN_A_WORKFLOW | BEFORE_THE_TASK | by_pool


def send(fleet, way, gate):
    signature = fleet.tasks.end.s(way, gate).set(task_id=way, **OPTIONS.get(way, {}))
    if way in IN_A_WORKFLOW:
        signature = chord([signature], fleet.tasks.record.s())
    signature.delay()


def left_by(fleet, way):
    meta = fleet.app.backend.get_task_meta(way, cache=False)
    value = meta["result"]
    return Ending(meta["status"], type(value).__name__ if isinstance(value, Exception) else value)


def wait_for(fleet, endings, timeout=WAIT_SECONDS):
    """Fails with the endings that differ, unless all are stored in time."""
    missing = dict(endings)

    def have_arrived():
        for way in [way for way in missing if left_by(fleet, way) == endings[way]]:
            del missing[way]
        return not missing

    try:
        wait_until(have_arrived, "the outcomes", timeout, pause=0.2)
    except TimeoutError:
        pytest.fail(f"Stored wrongly: { {way: str(left_by(fleet, way))[:200] for way in missing} }")


def impose(condition, database, relay):
    if condition == "far":
        relay.delay = 0.08
    elif condition == "thin":
        relay.bytes_per_second = LARGE_BYTES / 2.5
    elif condition in ("slow", "shutdown"):
        SlowStores(database, SLOW_SECONDS)
    elif condition != "healthy":
        relay.refuse()


def run_case(fleet, database, relay, pool, condition, endings):
    is_shutdown = condition.startswith("shutdown")
    worker = start(
        fleet,
        relay,
        *["--max-tasks-per-child=1"] * (pool == "recycling"),
        pool="prefork" if pool == "recycling" else pool,
        concurrency=len(endings) if is_shutdown else 4,
        **{"database_outage_timeout": 0.2} if condition == "down" else {},
    )
    if not is_shutdown:
        impose(condition, database, relay)
    for way in endings:
        send(fleet, way, "gate" if is_shutdown else None)

    if is_shutdown:
        fleet.wait_noted("began", len(endings))
        impose(condition, database, relay)
        begin_shutdown(fleet, worker)
        fleet.open_gate("gate")
        worker.wait(WAIT_SECONDS)
    if condition == "down":
        for way, ending in endings.items():
            wait_kept(fleet, fleet.app.AsyncResult(way), ending.state)
        relay.come_back()
    if condition == "shutdown-while-down":
        launch(fleet, database)  # at another address, as after a failover

    wait_for(fleet, endings, timeout=0 if condition == "shutdown" else WAIT_SECONDS)
    if not is_shutdown:
        assert fleet.wait_noted("body") == [["is a member"]]
    wait_for(fleet, endings, timeout=0)  # nothing that came late has replaced one
    assert sorted(fleet.noted("began")) == sorted(endings.keys() - BEFORE_THE_TASK.keys())


@pytest.mark.parametrize(("broker", "pool", "condition"), CASES)
def test_every_ending_is_stored(database, relay, fleet_on, broker, pool, condition):
    rng = random.Random(f"{SEED} {broker} {pool} {condition}")
    fleet = fleet_on(broker, task_acks_late=rng.random() < 0.5)
    run_case(fleet, database, relay, pool, condition, endings_for(pool, condition, rng))
    assert "is lost" not in fleet.log()
    if condition in WORKING:
        # Only a task's own time limit may send the broker a copy.
        kept = [line for line in fleet.log().splitlines() if KEPT in line]
        assert [line for line in kept if "task passes its" not in line] == []


@pytest.mark.parametrize(("pool", "condition"), PEER_CASES)
def test_celerys_own_backend_stores_the_same(database, relay, fleet_on, pool, condition):
    """Shows that the endings above are those of `db+`."""
    fleet = fleet_on(result_backend=f"db+{database.url}")
    fleet.app.backend.get_state("makes the tables")
    endings = endings_for(pool, condition, random.Random(SEED))
    run_case(fleet, database, relay, pool, condition, endings)
