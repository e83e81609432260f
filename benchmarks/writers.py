"""What waking costs 32 concurrent writers on PostgreSQL, and the cost of a chord's member."""

import multiprocessing
import statistics
import threading
import time

from celery.app.task import Context

from tests.support.members import note_worker

from .common import app_for, new_id, print_row, scratch, timed

WRITERS, SECONDS, ROUNDS = 32, 3, 5
MODES = ("nobody waiting", "somebody waiting for another task")


def write(url, start, counts):
    backend, count = app_for(url).backend, 0
    for _ in range(10):
        backend.mark_as_done(new_id(), 1)
    start.wait(120)
    deadline = time.monotonic() + SECONDS
    while time.monotonic() < deadline:
        backend.mark_as_done(new_id(), 1)
        count += 1
    counts.put(count)


def throughput(url, mode):
    fork, app, awaited = multiprocessing.get_context("fork"), app_for(url), new_id()
    assert app.backend
    start, counts = fork.Barrier(WRITERS), fork.Queue()
    writers = [fork.Process(target=write, args=(url, start, counts)) for _ in range(WRITERS)]
    [writer.start() for writer in writers]
    waiter = threading.Thread(target=app.AsyncResult(awaited).get, args=[300])
    if mode == MODES[1]:
        waiter.start()
    total = sum(counts.get(timeout=300) for _ in writers)
    [writer.join() for writer in writers]
    app.backend.mark_as_done(awaited, 1)
    if mode == MODES[1]:
        waiter.join()
    app.backend.close()
    return total / SECONDS


def member_cost(app, size):
    """Milliseconds for each member: opening the chord, every return, and sending the body."""
    chord_id, ids, body = new_id(), [new_id() for _ in range(size)], app.signature("body")

    def run():
        note_worker(app)
        app.backend.apply_chord((chord_id, list(map(app.AsyncResult, ids))), body)
        for task_id in ids:
            app.backend.mark_as_done(task_id, 1, Context(id=task_id, group=chord_id, chord=body))

    return timed(run) / size


def main():
    with scratch("postgresql") as database:
        samples = {mode: [] for mode in MODES}
        for _ in range(ROUNDS):
            for mode in MODES:
                samples[mode].append(throughput(f"sqlresults+{database.url}", mode))
    for mode, rates in samples.items():
        ratio = statistics.median(rates) / statistics.median(samples[MODES[0]])
        spread = f"{statistics.median(rates):,.0f} ({min(rates):,.0f}-{max(rates):,.0f}) a second"
        print_row(mode, spread, f"{ratio:.2f}")
    for kind, largest in (("postgresql", 100_000), ("mariadb", 10_000)):
        with scratch(kind) as database:
            app = app_for(f"sqlresults+{database.url}")
            for size in (1000, largest):
                print_row(kind, f"chord of {size:,}", f"{member_cost(app, size):.2f} ms a member")


if __name__ == "__main__":
    main()
