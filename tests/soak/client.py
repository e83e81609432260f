"""A client process: lanes that each send a job and wait for it, in threads and in asyncio."""

import asyncio
import contextlib
import itertools
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

from celery import chain, chord, group
from celery.exceptions import BackendError, ChordError
from kombu.exceptions import OperationalError
from sqlalchemy.exc import SQLAlchemyError

import celery_sqlresults

from . import jobs
from .app import app, config, folder, ledger
from .ledger import now

LANES = 8  # of each sort: more than the pool has connections
EXPIRED_ROWS = 50
OUTAGE_ERRORS = (BackendError, SQLAlchemyError, OperationalError)
MOST_RESUMPTIONS = 20


def stopping():
    return (folder / f"stop-{config['name']}").exists() or now() > config["deadline"]


@contextlib.contextmanager
def excused(call):
    """For a call that is documented to give up in an outage. The checker asks for the outage."""
    start = now()
    try:
        yield
    except OUTAGE_ERRORS as error:
        if now() > config["deadline"]:
            raise
        ledger.note("gave up", call=call.__name__, start=start, error=repr(error)[:300])


def insist(call, *args):
    while True:
        with excused(call):
            return call(*args)
        time.sleep(0.1)


async def insist_async(call, *args):
    while True:
        with excused(call):
            return await call(*args)
        await asyncio.sleep(0.1)


def send(job):
    work = app.tasks["reports.work" if job["kind"] in ("skipping", "large") else "work"]
    body = app.tasks["reports.body" if job["kind"] == "crossing chord" else "body"]
    tasks = [work.si(**spec).set(task_id=task_id) for task_id, spec in job["tasks"].items()]
    if job["body"]:
        # Fixed ids make a second attempt the same chord, and name its row for the checker.
        signature = chord([], body.s())
        signature.tasks = group(tasks, task_id=job["name"])  # chord() would drop the group's id
        return signature.apply_async(task_id=job["body"])
    if job["kind"] == "group":
        return group(tasks).apply_async()
    if job["kind"] == "resumed chain":
        return chain(tasks).apply_async()
    if job["kind"] == "twice":
        tasks[0].apply_async()
    return tasks[0].apply_async()


def begin(job):
    while (folder / "pause").exists():
        time.sleep(0.1)
    ledger.note("job", **job)
    result = insist(send, job)
    return resumed(job, result) if job["kind"].startswith("resumed") else result


def resumed(job, result):
    """As an operator would: see it fail, remove the cause, and resume it from its last step."""

    def resume():
        return celery_sqlresults.retry(app, result.id, resume=True)

    # A run that began before the fix, such as a redelivery, can make it fail again.
    for attempt in range(MOST_RESUMPTIONS):
        result = app.AsyncResult(result.id)
        try:
            insist(result.get, config["wait_timeout"])
        except (jobs.PlannedFailure, ChordError):
            (folder / "fixed" / job["name"]).touch()
            ledger.note("resumed", name=job["name"], report=insist(resume))
            time.sleep(min(attempt, 1))
        except Exception:
            break  # the lane meets it too, and notes it
        else:
            break
    return app.AsyncResult(result.id)


def end(job, waiter, start, value=None, error=None):
    raised = error and [type(error).__name__, str(error)[:300]]
    value = jobs.without_padding(value)
    ledger.note("woke", name=job["name"], waiter=waiter, start=start, value=value, raised=raised)
    if job["kind"] == "again":
        [(task_id, spec)] = job["tasks"].items()

        def repeat():
            app.tasks["work"].apply_async((spec["number"], job["repeat_fails"]), task_id=task_id)

        insist(repeat)


def lane(name):
    return until_stopped(jobs.stream(config["seed"], name, config["kinds"], config["widest"]))


def until_stopped(stream, pause=0):
    for job in itertools.takewhile(lambda _: not stopping(), stream):
        yield job
        if pause:
            time.sleep(pause)


def thread_lane(stream):
    for job in stream:
        result, start = begin(job), now()
        if job["kind"] == "skipping":  # for which no wait returns
            continue
        try:
            value = insist(result.get, config["wait_timeout"])
        except Exception as error:
            end(job, "thread", start, error=error)
        else:
            end(job, "thread", start, value)


async def asyncio_lane(name):
    for job in lane(name):
        result, start = await asyncio.to_thread(begin, job), now()
        if job["kind"] == "skipping":
            continue
        try:
            value = await insist_async(celery_sqlresults.wait, result, config["wait_timeout"])
        except Exception as error:
            end(job, "asyncio", start, error=error)
        else:
            end(job, "asyncio", start, value)


def plant_expired(serials):
    ids = [f"expired-{config['name']}-{next(serials)}" for _ in range(EXPIRED_ROWS)]
    long_ago = datetime.now(timezone.utc).replace(tzinfo=None) - timedelta(days=3)
    with app.backend.ResultSession() as session:
        for task_id in ids:
            row = app.backend.task_cls(task_id)
            row.status, row.date_done = "SUCCESS", long_ago
            session.add(row)
        session.commit()
    ledger.note("planted", ids=ids)


def janitor():
    serials, last_round = itertools.count(), False
    while not last_round:
        last_round = stopping()
        insist(plant_expired, serials)
        ledger.note("cleanup", deleted=insist(app.backend.cleanup)["tasks"])
        time.sleep(1)


def started_pool(size):
    """With all of its threads, since any that started later would look like a leak."""
    pool, barrier = ThreadPoolExecutor(size), threading.Barrier(size)
    list(pool.map(lambda _: barrier.wait(), range(size)))
    return pool


async def main(*duties):
    name = config["name"]
    if "large" in duties:
        return thread_lane(until_stopped(jobs.large_stream(config["seed"], name), pause=1.5))
    loop = asyncio.get_running_loop()
    loop.set_default_executor(started_pool(LANES))
    threads = ThreadPoolExecutor(LANES + 1)
    await asyncio.gather(
        *(loop.run_in_executor(threads, thread_lane, lane(f"{name}-t{n}")) for n in range(LANES)),
        *(asyncio_lane(f"{name}-a{n}") for n in range(LANES)),
        *([loop.run_in_executor(threads, janitor)] if "janitor" in duties else []),
    )


if __name__ == "__main__":
    try:
        asyncio.run(main(*sys.argv[1:]))
    except Exception:
        # Noted at once: the other lanes keep the process alive until the run ends.
        ledger.note("complaint", text=traceback.format_exc())
        raise
