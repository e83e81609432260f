"""The Celery app of the soak's workers and clients."""

import json
import os
import time
import uuid
from pathlib import Path

from celery import Celery

from . import probes, sabotage
from .jobs import PlannedFailure, answer
from .ledger import Ledger

config = json.loads(os.environ["SOAK"])
folder = Path(config["folder"])
ledger = Ledger(folder)

app = Celery("soak", broker=config["broker"], backend=f"sqlresults+{config['url']}")
app.set_default()
app.conf.update(
    task_acks_late=True,
    task_reject_on_worker_lost=True,
    task_track_started=True,
    database_outage_timeout=config["outage_timeout"],
    database_cleanup_batch_size=20,  # so that each cleanup takes several batches
    worker_enable_remote_control=False,
    worker_lost_wait=1,
    worker_prefetch_multiplier=8,
    worker_proc_alive_timeout=60,  # on a busy machine Celery would kill a child that starts slowly
)


def begin(task, **facts):
    """Note a run and return a mark that no other run of this task has."""
    mark = uuid.uuid4().hex[:12]
    ledger.note("ran", id=task.request.id, mark=mark, **facts)
    ledger.count_execution()
    return mark


@app.task(name="work", bind=True, throws=(PlannedFailure,), max_retries=None)
def work(self, number, fails=False, retries=0, pause=0):
    mark = begin(self)
    time.sleep(pause)
    if self.request.retries < retries:
        raise self.retry(countdown=0.02)
    if fails:
        raise PlannedFailure(number)
    return [answer(number), mark]


@app.task(name="body", bind=True)
def body(self, values):
    mark = begin(self, values=values)
    probes.spring(folder, ledger, "kill-in-body")
    return [sum(value for value, _ in values), mark]


probes.install(folder, ledger)
for kind in config["sabotage"]:
    sabotage.KINDS[kind](app)
