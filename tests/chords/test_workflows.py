"""Generated workflows, in generated fleets, do what they do on the Redis backend or on db+.

TEST_WORKFLOWS sets how many, and TEST_SEED the first seed.
"""

import contextlib
import math
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from celery.exceptions import ChordError, NotRegistered
from hypothesis import strategies as st

from tests.support import released
from tests.support.databases import REDIS, empty_database, is_listening, require
from tests.support.fleet import Fleet
from tests.support.members import db_plus_url, has_worker, make_db_plus_tables
from tests.support.servers import wait_until
from tests.support.workflows import FAILED, PENDING, build, examples, observe, workflows

COUNT = int(os.environ.get("TEST_WORKFLOWS", "40"))
SEED = int(os.environ.get("TEST_SEED", "0"))
FLEETS = max(2, math.ceil(COUNT / 100))
# How long nothing must have run before the fleets count as finished, and as stuck.
SETTLED_SECONDS = 3
STUCK_SECONDS = 40

ROUTES = {"a.*": "a", "b.*": "b", "celery.accumulate": "a", "*_errback": "a"}


class Plan(NamedTuple):
    """A fleet of two services, a and b. The client and one of them are on this version."""

    routes_known_to: str
    has_only_own_code: bool
    other_version: str
    other_service: str
    event: str


plans = st.builds(
    Plan,
    routes_known_to=st.sampled_from(["all", "client", "workers", "nobody"]),
    has_only_own_code=st.booleans(),
    other_version=st.sampled_from(["today", "db+", *released.COMMITS]),
    other_service=st.sampled_from("ab"),
    event=st.sampled_from(["none", "workers start late", "a worker leaves"]),
)


class Run:
    """The workflows on one backend: "sqlresults", "redis" or "db+"."""

    def __init__(self, stack, backend, plan, kind, folder):
        self.plan, self.backend = plan, backend
        (folder := folder / backend).mkdir()
        conf = {"test_tasks": "flow_tasks", "result_cache_max": 10_000}
        if plan.routes_known_to in ("all", "client"):
            conf["task_routes"] = ROUTES
        if backend == "redis":
            conf["result_backend_transport_options"] = {"global_keyprefix": f"{folder}:"}
            conf |= {"result_backend": REDIS, "result_expires": 900, "result_chord_expires": 900}
            self.database = None
        else:
            self.database = stack.enter_context(empty_database(kind, folder))
            if "db+" in (backend, plan.other_version):
                make_db_plus_tables(self.database)
            if backend == "db+":
                conf["result_backend"] = db_plus_url(self.database)
        self.fleet = stack.enter_context(Fleet(self.database and self.database.url, folder, **conf))
        assert self.fleet.app.backend

    def start_worker(self, service):
        known_to = self.plan.routes_known_to
        options, queues = {}, service
        if known_to == "client":
            options |= {"task_routes": None, "task_default_queue": service}
        if known_to == "workers":
            options["task_routes"] = ROUTES
        # Where all know the routes, only a polling task could need the default queue.
        is_polled = "db+" in (self.backend, self.plan.other_version)
        if known_to == "nobody" or (service == "a" and (known_to != "all" or is_polled)):
            queues += ",celery"
        # Where the client has no routes, whoever reads the default queue needs all the code.
        if self.plan.has_only_own_code and (known_to in ("all", "client") or queues == service):
            options["test_services"] = service
        if self.backend == "sqlresults" and service == self.plan.other_service:
            if self.plan.other_version == "db+":
                options["result_backend"] = db_plus_url(self.database)
            elif self.plan.other_version != "today":
                options["release"] = self.plan.other_version
        return self.fleet.worker("-Q", queues, **options)

    def start(self, flows):
        self.fleet.app.set_current()
        is_late = self.plan.event == "workers start late"
        workers = [] if is_late else list(map(self.start_worker, "ab"))
        if workers and self.backend == "sqlresults" and self.plan.other_version != "db+":
            wait_until(lambda: has_worker(self.fleet.app), "a worker to reach the database")
        self.flows, self.results, self.unsent = flows, {}, {}
        for name, workflow in flows.items():
            try:
                self.results[name] = build(self.fleet.app, workflow, name).apply_async()
            except Exception as error:  # Celery cannot send every canvas
                self.unsent[name] = error
        if is_late:
            list(map(self.start_worker, "ab"))
        elif self.plan.event == "a worker leaves":
            self.drain("w1@test")
            workers[1].terminate()
            wait_until(lambda: workers[1].status() == "zombie", "the worker to leave")
            self.start_worker("b")
        return self

    def drain(self, name):
        """At a shutdown Celery may run a message and also requeue it, whatever the backend."""
        control, to_worker = self.fleet.app.control, {"destination": [name], "timeout": 60}
        inspect = control.inspect(**to_worker)
        for queue in inspect.active_queues()[name]:
            control.cancel_consumer(queue["name"], reply=True, **to_worker)
        stages = inspect.scheduled, inspect.reserved, inspect.active  # in a task's own order
        wait_until(lambda: not any(stage()[name] for stage in stages), "the worker to be idle")

    def observe(self):
        seen = observe(self.fleet, self.results)
        # In a generator header, db+ nests a group's values, and Redis does not and mixes them up.
        for name in seen:
            if "is_generator=True" in repr(self.flows[name]):
                seen[name] = seen[name]._replace(outcomes=list(map(flat, seen[name].outcomes)))
        return seen

    def progress(self):
        return len(self.fleet.noted("ran")), len(self.fleet.noted("errback"))


def flat(outcome):
    """A value's step numbers, sorted, as text."""
    return " ".join(sorted(re.findall(r"\w+", str(outcome))))


def has_ended(seen):
    return PENDING not in seen.outcomes and not seen.met_unregistered_task


def is_same(ours, peer):
    """Celery may call an errback more than once, and we need not."""
    return (
        (ours.outcomes, ours.runs) == (peer.outcomes, peer.runs)
        and set(ours.errbacks) == set(peer.errbacks)
        and ours.errbacks <= peer.errbacks
    )


def is_no_worse(ours, peer):
    """Whether we did what the peer did. Where it hangs or goes astray, we may get further."""
    # In a nested header, Redis gives None for a member that ignores its result. We give its value.
    outcomes = [
        mine if "None" in str(theirs) and mine not in (FAILED, PENDING) else theirs
        for mine, theirs in zip(ours.outcomes, peer.outcomes, strict=True)
    ]
    peer = peer._replace(outcomes=outcomes)
    if has_ended(peer):
        return is_same(ours, peer)
    if any(count > max(1, peer.errbacks[step]) for step, count in ours.errbacks.items()):
        return False
    if peer.met_unregistered_task:
        return all(count <= 2 for count in ours.runs.values())  # a step may retry once
    pairs = zip(ours.outcomes, peer.outcomes, strict=True)
    return (
        all(theirs in (mine, PENDING) for mine, theirs in pairs)
        and all(ours.runs[step] == count for step, count in peer.runs.items())
        and set(peer.errbacks) <= set(ours.errbacks)
    )


def follows_second(ours, peer, second):
    """Where Celery itself sends a step twice, the peers differ on how often later ones run."""
    return is_same(ours, second) or is_same(ours, second._replace(runs=peer.runs))


def differences(names, stuck_seconds, ours, peer, second=None):
    """What each run shows of the workflows in which ours follows neither peer, in the end."""
    runs = [run for run in (ours, peer, second) if run]
    progress, since = None, time.monotonic()
    while True:
        time.sleep(0.5)
        if (latest := [run.progress() for run in runs]) != progress:
            progress, since = latest, time.monotonic()
        if (quiet := time.monotonic() - since) < SETTLED_SECONDS:
            continue
        mine, theirs, others = ours.observe(), peer.observe(), second.observe() if second else {}
        differing = {
            name: [mine[name], theirs[name], others.get(name)]
            for name in names
            if not is_no_worse(mine[name], theirs[name])
            and not (name in others and follows_second(mine[name], theirs[name], others[name]))
        }
        if not differing or quiet > stuck_seconds:
            return differing


@pytest.mark.slow
@pytest.mark.on("postgresql", but=("citus",))
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", range(SEED, SEED + FLEETS))
def test_workflows_agree_with_a_peer(kind, tmp_path, seed):
    require(is_listening(REDIS), "Redis")
    [plan] = examples(plans, 1, seed)
    # Redis is the oracle, unless the fleet needs what only db+ can do.
    needs_db_plus = plan.other_version == "db+" or plan.routes_known_to == "client"
    peers = ["db+", "redis"] if needs_db_plus else ["redis", "db+"]
    # These run Celery's polling task, which cannot see a member that ignores its result.
    polls = needs_db_plus or (plan.other_version, plan.event) == ("71fabce", "workers start late")
    drawn = examples(workflows(ignored_results=not polls), math.ceil(COUNT / FLEETS), seed)
    flows = {f"{seed}-{n}": workflow for n, workflow in enumerate(drawn)}
    with contextlib.ExitStack() as stack:
        runs = [Run(stack, backend, plan, kind, tmp_path) for backend in ("sqlresults", peers[0])]
        with ThreadPoolExecutor() as pool:
            ours, peer = pool.map(lambda run: run.start(flows), runs)
        assert {name: ours.unsent[name] for name in ours.unsent.keys() - peer.unsent.keys()} == {}
        wrong = differences(peer.results, SETTLED_SECONDS, ours, peer)
        if wrong:  # it may yet end, and the peers disagree on some, as on the order of values
            second = Run(stack, peers[1], plan._replace(event="none"), kind, tmp_path)
            second.start({name: flows[name] for name in wrong})
            wrong = differences(wrong, STUCK_SECONDS, ours, peer, second)
        for name, seen in wrong.items():
            print(f"\nWrong: {name}, {flows[name]}, on ours and {peers}:", *seen, sep="\n  ")
        ended = sum(map(has_ended, peer.observe().values()))
        for name, seen in ours.observe().items():
            if has_ended(seen):  # so no wait for it may hang
                with contextlib.suppress(KeyError, ChordError, NotRegistered):
                    ours.results[name].get(timeout=30)
    print(f"\nSeed {seed}, {plan}: {len(flows)} sent, {ended} ended on {peers[0]}")
    assert (list(wrong), ended > len(flows) / 5) == ([], True)
