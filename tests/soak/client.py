"""A client process: lanes that each send a job and wait for it, in threads and in asyncio."""

import asyncio
import contextlib
import itertools
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

from celery import chord, group
from celery.exceptions import BackendError
from sqlalchemy.exc import SQLAlchemyError

import celery_sqlresults

from . import jobs
from .app import app, body, config, folder, ledger, work
from .ledger import now

LANES = 8  # of each sort: more than the pool has connections
EXPIRED_ROWS = 50
OUTAGE_ERRORS = (BackendError, SQLAlchemyError)


def stopping():
    return (folder / "stop").exists() or now() > config["deadline"]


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
    tasks = [work.s(**spec).set(task_id=task_id) for task_id, spec in job["tasks"].items()]
    if job["body"]:
        # Fixed ids make a second attempt the same chord, and name its row for the checker.
        signature = chord([], body.s())
        signature.tasks = group(tasks, task_id=job["name"])  # chord() would drop the group's id
        return signature.apply_async(task_id=job["body"])
    if job["kind"] == "group":
        return group(tasks).apply_async()
    if job["kind"] == "twice":
        tasks[0].apply_async()
    return tasks[0].apply_async()


def begin(job):
    ledger.note("job", **job)
    return insist(send, job)


def end(job, waiter, start, value=None, error=None):
    raised = error and [type(error).__name__, str(error)[:300]]
    ledger.note("woke", name=job["name"], waiter=waiter, start=start, value=value, raised=raised)
    if job["kind"] == "again":
        [(task_id, spec)] = job["tasks"].items()
        work.apply_async((spec["number"], job["repeat_fails"]), task_id=task_id)


def lane(name):
    return itertools.takewhile(lambda _: not stopping(), jobs.stream(config["seed"], name))


def thread_lane(name):
    for job in lane(name):
        result, start = begin(job), now()
        try:
            value = insist(result.get, config["patience"])
        except Exception as error:
            end(job, "thread", start, error=error)
        else:
            end(job, "thread", start, value)


async def asyncio_lane(name):
    for job in lane(name):
        result, start = await asyncio.to_thread(begin, job), now()
        try:
            value = await insist_async(celery_sqlresults.wait, result, config["patience"])
        except Exception as error:
            end(job, "asyncio", start, error=error)
        else:
            end(job, "asyncio", start, value)


def plant_expired(serials):
    ids = [f"expired-{next(serials)}" for _ in range(EXPIRED_ROWS)]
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


async def main(name, *duties):
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(2))
    threads = ThreadPoolExecutor(LANES + 1)
    await asyncio.gather(
        *(loop.run_in_executor(threads, thread_lane, f"{name}-t{n}") for n in range(LANES)),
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
