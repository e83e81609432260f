"""Generated workflows that fail and are resumed end as they do when nothing fails.

TEST_WORKFLOWS sets how many, and TEST_SEED the first seed.
"""

import contextlib
import math
import os
import random
import time
from collections import Counter

import pytest

from celery_sqlresults import retry

from ..support.workflows import FAILED, Step, build, examples, last_tasks, observe, workflows
from .support import start_worker

COUNT = int(os.environ.get("TEST_WORKFLOWS", "25"))
SEED = int(os.environ.get("TEST_SEED", "0"))
FLEETS = math.ceil(COUNT / 100)
# Some canvases never end in Celery, so the fleet is done once nothing has run for this long.
SETTLED_SECONDS = 3
STUCK_SECONDS = 40


def with_failures(node, dice, steps):
    """The workflow with a quarter of its steps failing. `steps` gets them all, in their order."""
    if isinstance(node, Step):
        # A failure that is ignored leaves no row to resume.
        fails = node.does == "fail" or dice.random() < 0.25
        steps.append(node := node._replace(does="fail", ignores_result=False) if fails else node)
        return node._replace(replacement=with_failures(node.replacement, dice, steps))
    if isinstance(node, list):
        return [with_failures(each, dice, steps) for each in node]
    if isinstance(node, tuple):
        return type(node)(*(with_failures(each, dice, steps) for each in node))
    return node


def send(fleet, flows, prefix):
    results = {}
    for name, workflow in flows.items():
        with contextlib.suppress(Exception):  # Celery cannot send every canvas
            results[prefix + name] = build(fleet.app, workflow, prefix + name).apply_async()
    return results


def settle(fleet, seconds=SETTLED_SECONDS, unless=lambda: False):
    progress, since = None, time.monotonic()
    while time.monotonic() - since < seconds and not unless():
        time.sleep(0.3)
        if (latest := len(fleet.noted("ran"))) != progress:
            progress, since = latest, time.monotonic()


@pytest.mark.slow
@pytest.mark.on("postgresql", but=("citus",))
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", range(SEED, SEED + FLEETS))
def test_resumed_workflow_ends_as_one_that_never_failed(own_fleet, seed):
    fleet, dice = own_fleet(test_tasks="flow_tasks"), random.Random(seed)
    fleet.app.set_current()
    flows, steps = {}, {}
    for n, workflow in enumerate(examples(workflows(), math.ceil(COUNT / FLEETS), seed)):
        flows[str(n)] = with_failures(workflow, dice, steps.setdefault(str(n), []))
    worker = start_worker(fleet)
    results = send(fleet, flows, "")
    settle(fleet)
    # The fix is deployed. The restart also has the worker forget the ids that Celery revoked.
    worker.terminate()
    worker.wait(60)
    before = observe(fleet, results)
    fleet.open_gate("fixed")
    fleet.worker()
    clean = send(fleet, flows, "clean ")
    held = [task.id for result in results.values() for task in last_tasks(result)]
    by_held_id = retry(fleet.app, held, resume=True)
    # Celery does not pass every failure on to the last task.
    by_filter = retry(fleet.app, state="failed", resume=True)

    def differences():
        seen, found = observe(fleet, results | clean), {}
        for name in results:
            resumed, wanted = seen[name], seen[f"clean {name}"]
            failed = {n: c for n, c in before[name].runs.items() if steps[name][n].does == "fail"}
            runs = wanted.runs + Counter(failed)
            # After some groups Celery sends the next step once for each member, and the first wins.
            is_race = any(c > 1 + (steps[name][n].does == "retry") for n, c in wanted.runs.items())
            if resumed.runs != runs or not (is_race or resumed.outcomes == wanted.outcomes):
                found[name] = flows[name], before[name], resumed, wanted
        return found

    settle(fleet)
    settle(fleet, STUCK_SECONDS, unless=lambda: not differences())
    for name, details in differences().items():
        print(f"{name}: workflow, before, resumed, with no failure", *details, sep="\n  ")
    print(f"Seed {seed}: by held id {by_held_id}, by filter {by_filter}")
    assert list(differences()) == []
    assert sum(FAILED in each.outcomes for each in before.values()) > len(flows) / 3
    assert by_held_id["sent"] > 3 * by_filter["sent"]
