"""What a client sends, as plain data, and what must come of it."""

import itertools
import random

# "again" is sent once more after its result was seen; "twice" is sent twice at once.
WEIGHTS = {
    "plain": 20,
    "failing": 6,
    "retrying": 8,
    "again": 8,
    "twice": 4,
    "group": 12,
    "chord": 20,
    "failing chord": 5,
    "skipping": 3,  # leaves a custom state behind
    "crossing chord": 3,  # has its header in one service and its body in the other
    "resumed chain": 2,
    "resumed chord": 2,
}
# What the last release does rightly, and so is all that is sent before an upgrade from it.
BEFORE_UPGRADE = list(WEIGHTS)[: list(WEIGHTS).index("skipping")]
WITHOUT_RESUMING = [kind for kind in WEIGHTS if not kind.startswith("resumed")]
QUEUES = {"orders": "celery", "reports": "reports"}  # by service
LARGEST_BYTES = 20_000_000


class PlannedFailure(Exception):
    pass


def answer(number):
    return number * number + 1


def stream(seed, lane, kinds, widest):
    """A lane's endless jobs. The seed fixes them, however the lanes interleave."""
    rng = random.Random(f"{seed} {lane}")
    # The lanes begin with different kinds, so that a short run meets the rare ones.
    first = [kinds[-1 - int(lane[-1]) % len(kinds)]]
    weights = [WEIGHTS[kind] for kind in kinds]
    for serial in itertools.count():
        [kind] = rng.choices(kinds, weights) if serial else first
        yield _job(rng, f"{lane}-{serial}", kind, widest)


def large_stream(seed, lane):
    """Jobs with results of 10 bytes to 1 MB, and now and then the largest."""
    rng = random.Random(f"{seed} {lane}")
    for serial in itertools.count():
        job = _job(rng, f"{lane}-{serial}", "large")
        [spec] = job["tasks"].values()
        spec["size"] = int(10 ** rng.uniform(1, 6)) if serial % 40 else LARGEST_BYTES
        yield job


def without_padding(value):
    """A large result as the ledger has it: with the length of its padding, if that is intact."""
    if isinstance(value, list) and len(value) == 3 and isinstance(value[2], str):
        return [*value[:2], value[2].count("x")]
    return value


def _job(rng, name, kind, widest=1):
    size = 2 if kind == "resumed chain" else 1
    if kind.endswith(("group", "chord")):
        size = rng.choice((1, 2, 3, 4, 6, widest))
    # Uneven pauses and retries make members finish out of order.
    tasks = {
        f"{name}.{place}": {
            "number": rng.randrange(10**6),
            "pause": rng.choice((0, 0, 0, 0.005, 0.03)),
            "retries": rng.randint(1, 2) if kind == "retrying" else int(rng.random() < 0.05),
        }
        for place in range(size)
    }
    if kind.startswith("failing"):
        tasks[rng.choice(list(tasks))].update(fails=True, retries=0)
    if kind.startswith("resumed"):
        tasks[rng.choice(list(tasks))].update(needs_fix=name)
    if kind == "skipping":
        tasks[f"{name}.0"].update(skips=True)
    return {
        "name": name,
        "kind": kind,
        "tasks": tasks,
        "body": f"{name}.body" if kind.endswith("chord") else None,
        "repeat_fails": kind == "again" and rng.random() < 0.5,
    }


def chord_of(body_id):
    return body_id.removesuffix(".body")
