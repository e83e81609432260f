"""Stores, reads, waits and chords, beside the other backends and in turns with them."""

import argparse
import contextlib
import statistics
import tempfile
from collections import defaultdict

import redis

from tests.support import released
from tests.support.databases import REDIS
from tests.support.relay import Relay

from .common import SPAWN, new_id, print_row, scratch
from .contenders import serve

OURS = "sqlresults"
# Method: (title, the peer that it is compared with).
WORKS = {
    "store_in_child": ("store, in a pool child", "psycopg"),
    "store": ("store, never forked", "psycopg"),
    "read": ("read", "psycopg"),
    "greenlets": ("2,000 stores from 200 greenlets", "Redis"),
    "finished_group": ("get() on a finished group of 1,000", "Redis"),
    "round_trip": ("delay().get(), less the task", "Redis"),
    "chord": ("chord of 10", "Redis"),
    "chord_in_rollout": ("chord of 10, during a rollout", "Redis"),
    "running_group": ("group of 500 through a worker", "Redis"),
}
POLLING_WORKS = {work: (WORKS[work][0], "db+") for work in ("round_trip", "chord")}
SLOW_MS = 5000  # work that takes longer is sampled in two rounds only


@contextlib.contextmanager
def contender(backend, release=None):
    prefix = f"bench-{new_id()}:"
    environment = {"BENCH_BACKEND": backend, "BENCH_BROKER": REDIS, "BENCH_PREFIX": prefix}
    folder = tempfile.TemporaryDirectory()
    if release:
        environment |= {"BENCH_RELEASE": str(released.home(release)), "BENCH_FOLDER": folder.name}
    ours, theirs = SPAWN.Pipe()
    process = SPAWN.Process(target=serve, args=(environment | {"C_FORCE_ROOT": "1"}, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield ours
    finally:
        with contextlib.suppress(OSError):
            ours.send(None)
        process.join()
        folder.cleanup()
        client = redis.Redis.from_url(REDIS)
        for key in client.scan_iter(prefix + "*", 1000):
            client.delete(key)


def measure(kind, peers, works, rounds, delay=0):
    schemes = {OURS: "sqlresults+", "db+": "db+", "Django": "django+", "psycopg": "bare"}
    schemes |= dict.fromkeys(released.COMMITS, "sqlresults+")
    samples = defaultdict(list)
    with contextlib.ExitStack() as stack:
        pipes = {}
        for name in (OURS, *peers):
            url = REDIS if name == "Redis" else stack.enter_context(scratch(kind)).url
            url = stack.enter_context(Relay(url, delay)).url if delay else url
            release = name if name in released.COMMITS else None
            pipes[name] = stack.enter_context(contender(schemes.get(name, "") + url, release))
        for turn in range(rounds):
            names = list(pipes)
            for work in works:
                for name in names[turn % len(names) :] + names[: turn % len(names)]:
                    taken = samples[work, name]
                    if len(taken) < 2 or min(taken) < SLOW_MS:
                        pipes[name].send(work)
                        taken += filter(None, [pipes[name].recv()])
    return samples


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(kind, samples, names, works):
    print(f"\n{kind}, in ms: median (lowest to highest round)\n")
    print_row("Work", *names, "Ratio")
    print_row(*["---"] * (len(names) + 2))
    for work, (title, peer) in works.items():
        cells = [
            f"{figure(statistics.median(taken))} ({figure(min(taken))}-{figure(max(taken))})"
            if (taken := samples[work, name])
            else ""
            for name in names
        ]
        ratio = statistics.median(samples[work, OURS]) / statistics.median(samples[work, peer])
        print_row(title, *cells, f"{ratio:.2f} x {peer}")


def draw(samples, names, path):
    from matplotlib import pyplot

    works = ["finished_group", "round_trip", "chord", "running_group"]
    picture, panels = pyplot.subplots(len(works), figsize=(7, 6.5), layout="constrained")
    for work, panel in zip(works, panels, strict=True):
        shown = [name for name in names if name not in ("psycopg", *released.COMMITS)][::-1]
        medians = [statistics.median(samples[work, name]) for name in shown]
        colours = ["#1f77b4" if name == OURS else "#b0b0b0" for name in shown]
        bars = panel.barh(shown, medians, color=colours)
        panel.bar_label(bars, [f" {figure(each)} ms" for each in medians])
        panel.set_title(WORKS[work][0], loc="left", fontsize=10, fontweight="bold")
        panel.set(xticks=[], xlim=(0, max(medians) * 1.2))
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    picture.savefig(path, dpi=100, metadata={"Software": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="only PostgreSQL, no db+ or Django")
    parser.add_argument("--delay", type=float, default=0, help="ms added to each round trip")
    parser.add_argument("--only", nargs="+", choices=WORKS, default=WORKS)
    parser.add_argument("--chart", help="write a PNG there")
    options = parser.parse_args()
    peers = ["Redis", "psycopg"] if options.quick else ["db+", "Django", "Redis", "psycopg"]
    peers.insert(0, released.LATEST)
    works = {work: WORKS[work] for work in options.only}
    samples = measure("postgresql", peers, works, options.rounds, options.delay / 1000)
    report("PostgreSQL", samples, [OURS, *peers], works)
    if options.chart:
        draw(samples, [OURS, *peers], options.chart)
    for kind in () if options.quick else ("mariadb", "sqlite"):
        peers = [*reversed(released.COMMITS), "db+"]
        report(kind, measure(kind, peers, POLLING_WORKS, 3), [OURS, *peers], POLLING_WORKS)


if __name__ == "__main__":
    main()
