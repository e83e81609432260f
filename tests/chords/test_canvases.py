"""Random canvases give what db+ and the Redis backend give, wherever those two agree.

TEST_CANVASES sets how many, and TEST_SEED the first seed.
"""

import contextlib
import os
import random
import re
import signal
import threading
import time
from collections import Counter

import pytest
from celery import chain, chord, group
from celery.exceptions import TimeoutError

from tests.support.databases import REDIS, empty_database, is_listening, require
from tests.support.fleet import Fleet

COUNT = int(os.environ.get("TEST_CANVASES", "36"))
FIRST = int(os.environ.get("TEST_SEED", "0"))
BATCH = 50
HUNG, FAILED = "hung", "failed"


def canvas(tasks, seed):
    dice, serial = random.Random(seed), iter(range(10**6))

    def task():
        n, roll = next(serial), dice.random()
        if roll < 0.06:
            return tasks.fail.si()
        if roll < 0.12:
            return tasks.replace.si(tasks.echo.si(n))
        if roll < 0.16:
            return tasks.replace.si(group([tasks.echo.si(n), tasks.echo.si(-n)]))
        return tasks.tag.s(label=n)

    def several(depth, least):
        return [node(depth - 1) for _ in range(dice.randint(least, 3))]

    def node(depth):
        kind = dice.choice(["task", "chain", "group", "chord", "chord"] if depth else ["task"])
        if kind == "chain":
            return chain(*several(depth, 2))
        if kind == "group":
            return group(several(depth, 2))
        if kind == "task":
            return task()
        header, body = several(depth, 1), node(dice.choice([0, 0, depth - 1]))
        made = chord((each for each in header) if dice.random() < 0.3 else header, body)
        if not body.subtask_type and dice.random() < 0.5:
            body.link_error(tasks.record.si(next(serial), f"errback {seed}"))
        return made

    return node(dice.choice([1, 2, 2, 3]))


def plain(value):
    if isinstance(value, list):
        return [plain(each) for each in value]
    return FAILED if isinstance(value, Exception) else value


def send(fleet, seeds):
    fleet.app.set_current()
    sent = {}
    for seed in seeds:
        with contextlib.suppress(Exception):  # Celery cannot send every canvas
            sent[seed] = canvas(fleet.tasks, seed).apply_async()
    return sent


def settle(fleet):
    """Until its worker has begun nothing but polls for a while."""
    done, since = None, time.monotonic()
    while time.monotonic() < since + 2:
        time.sleep(0.2)
        if (lines := len(re.findall(r"Task (?!celery.chord_unlock)", fleet.log()))) != done:
            done, since = lines, time.monotonic()


def outcome(result, timeout):
    def give_up(*_):
        raise TimeoutError

    # The Redis backend waits for a nested group with no timeout. SIGALRM is pytest's.
    signal.signal(signal.SIGUSR2, give_up)
    alarm = threading.Timer(timeout + 5, os.kill, [os.getpid(), signal.SIGUSR2])
    alarm.start()
    try:
        return plain(result.get(timeout=timeout, interval=0.05, propagate=False))
    except TimeoutError:
        return HUNG
    except Exception:  # some of Celery's joins raise whatever `propagate` says
        return FAILED
    finally:
        alarm.cancel()


@pytest.mark.on("postgresql")
@pytest.mark.timeout(180 + 3 * COUNT)
def test_random_canvases_agree_with_the_peers(database, make_fleet, kind, tmp_path):
    require(is_listening(REDIS), "Redis")
    ours = make_fleet(database)
    with contextlib.ExitStack() as stack:
        other = stack.enter_context(empty_database(kind, tmp_path)).engine.url
        peers = []
        for name, url in {"db": f"db+{other.render_as_string(False)}", "redis": REDIS}.items():
            (folder := tmp_path / name).mkdir()
            conf = {
                "result_backend": url,
                "result_expires": 600,
                "result_chord_retry_interval": 0.3,
            }
            conf["result_backend_transport_options"] = {"global_keyprefix": f"{folder}:"}
            # Or the chords that hang there would poll for the rest of the run.
            conf["task_annotations"] = {"celery.chord_unlock": {"max_retries": 60}}
            peers.append(stack.enter_context(Fleet("", folder, **conf)))
        for fleet in (ours, *peers):
            assert fleet.app.backend
            fleet.worker(concurrency=1)
        compared, hung, wrong = 0, [], {}
        for first in range(FIRST, FIRST + COUNT, BATCH):
            seeds = range(first, min(first + BATCH, FIRST + COUNT))
            mine, *theirs = (send(fleet, seeds) for fleet in (ours, *peers))
            for fleet in peers:
                settle(fleet)
            for seed in set(theirs[0]).intersection(theirs[1]):
                db_plus, redis = (outcome(each[seed], 0.3) for each in theirs)
                ends = (db_plus, redis) != (HUNG, HUNG)
                found = outcome(mine[seed], 30 if ends else 2)
                compared += db_plus == redis != HUNG
                hung += [seed] * (found == HUNG)
                if ends and (found == HUNG or db_plus == redis != found):
                    wrong[seed] = found, db_plus, redis
            for seed in seeds:
                if max(Counter(ours.noted(f"errback {seed}")).values(), default=0) > 1:
                    wrong[seed] = "an errback ran twice"
            print(f"To seed {seeds[-1]}: {compared} compared, hung {hung}, wrong {wrong}")
    assert (wrong, compared > COUNT / 3) == ({}, True)
