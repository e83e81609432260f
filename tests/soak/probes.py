"""Hooks that note what a process did, and let a pool child die at a chosen point."""

import gc
import itertools
import logging
import os
import re
import signal
from datetime import datetime, timedelta, timezone

from celery import signals

from celery_sqlresults import DatabaseBackend
from celery_sqlresults.chords.store import ChordStore

from .jobs import PlannedFailure, chord_of
from .ledger import now

_KEPT = re.compile(r"The broker keeps the \w+ of task (\S+)")
_SLOW_QUEUE = timedelta(seconds=25)  # longer than the sweeper takes to void a dead child's claim

_is_pool_child = False
_holds_slow_body = False


def spring(folder, ledger, trap):
    """Die here if the trap is set. A kill from outside would hardly ever hit these points."""
    if _take(folder / trap):
        _die(ledger, trap)


def _take(trap):
    if not _is_pool_child:
        return False
    try:
        trap.unlink()  # only one child can succeed
    except FileNotFoundError:
        return False
    return True


def _die(ledger, kind):
    ledger.note("kill", kind=kind, victim=os.getpid(), start=now())
    os.kill(os.getpid(), signal.SIGKILL)


class LogNotes(logging.Handler):
    """Notes what shows only in the log: outcomes that the broker keeps, and background errors."""

    def __init__(self, ledger):
        super().__init__()
        self._ledger = ledger

    def emit(self, record):
        message = record.getMessage()
        if kept := _KEPT.match(message):
            self._ledger.note("handed over", id=kept[1])
        elif record.levelno >= logging.ERROR and PlannedFailure.__name__ not in message:
            self._ledger.note("complaint", text=self.format(record))


def install(folder, ledger):
    logger = logging.getLogger("celery_sqlresults")
    logger.setLevel(logging.INFO)
    logger.addHandler(LogNotes(ledger))

    @signals.worker_process_init.connect(weak=False)
    def child_started(**_):
        global _is_pool_child
        _is_pool_child = True

    @signals.worker_ready.connect(weak=False)
    def ready(sender, **_):
        (folder / f"ready-{sender.hostname.partition('@')[0]}").touch()

    @signals.task_postrun.connect(weak=False)
    def finished(task_id, state, retval, **_):
        ledger.note("done", id=task_id, state=state, mark=retval[1] if state == "SUCCESS" else None)

    finished_tasks = itertools.count(1)

    @signals.task_postrun.connect(weak=False)
    def collect_garbage(**_):
        # Celery's record of each failure or retry is a large cycle. Tens of MiB of them pile up
        # between Python's own full collections, and would look like a leak or hide one.
        if (count := next(finished_tasks)) % 100 == 0:
            gc.collect()
            if count == 100:
                gc.freeze()  # or going through the imported modules would take a third of the CPU

    @signals.before_task_publish.connect(weak=False)
    def publishing(sender, headers, **_):
        global _holds_slow_body
        if sender.endswith("body"):
            spring(folder, ledger, "kill-before-publish")
            # The sweeper repeats only a body that has not begun, as behind a long queue.
            if _holds_slow_body := _take(folder / "kill-after-slow-publish"):
                headers["eta"] = (datetime.now(timezone.utc) + _SLOW_QUEUE).isoformat()
            ledger.note("publish", chord=chord_of(headers["id"]))

    @signals.after_task_publish.connect(weak=False)
    def published(sender, **_):
        if sender.endswith("body"):
            if _holds_slow_body:
                _die(ledger, "kill-after-slow-publish")
            spring(folder, ledger, "kill-after-publish")

    count, delete = DatabaseBackend.on_chord_part_return, ChordStore.delete

    def counting(*args, **kwargs):
        spring(folder, ledger, "kill-before-claim")
        return count(*args, **kwargs)

    def deleting(self, chord_id):
        deleted = delete(self, chord_id)
        ledger.note("delete", chord=chord_id)  # closes the window in which a body may repeat
        return deleted

    DatabaseBackend.on_chord_part_return, ChordStore.delete = counting, deleting
