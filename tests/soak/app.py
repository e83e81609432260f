"""The Celery app of the soak's workers and clients."""

import json
import os
import time
import uuid
from pathlib import Path

from celery import Celery
from celery.exceptions import Ignore, Reject
from kombu import Exchange, Queue

from . import probes, sabotage
from .jobs import QUEUES, PlannedFailure, answer
from .ledger import Ledger

config = json.loads(os.environ["SOAK"])
folder = Path(config["folder"])
ledger = Ledger(folder)

# Two services, each with its own code and its own default queue. Only clients know the routes.
service = config["service"]
is_quorum = config["broker"].startswith("amqp")
arguments = {"x-queue-type": "quorum"} if is_quorum else None

app = Celery("soak", broker=config["broker"], backend=f"sqlresults+{config['url']}")
app.set_default()
app.conf.update(
    task_acks_late=True,
    task_reject_on_worker_lost=True,
    task_track_started=True,
    task_default_queue=QUEUES.get(service, "celery"),
    task_queues=[
        Queue(name, Exchange(name), name, queue_arguments=arguments) for name in QUEUES.values()
    ],
    task_routes=None if service else {"reports.*": {"queue": "reports"}},
    result_extended=True,  # without which nothing can be resumed
    broker_transport_options={"confirm_publish": True} if is_quorum else {},
    broker_connection_max_retries=None,
    broker_native_delayed_delivery_queue_type="classic",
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


def work(self, number, fails=False, retries=0, pause=0, skips=False, size=None, needs_fix=None):
    mark = begin(self)
    time.sleep(pause)
    if self.request.retries < retries:
        try:
            raise self.retry(countdown=0 if is_quorum else 0.02)
        except Reject as error:  # the broker is down, and Celery would drop the task
            raise Reject(error.reason, requeue=True) from None
    if fails or (needs_fix and not (folder / "fixed" / needs_fix).exists()):
        raise PlannedFailure(number)
    if skips:
        self.update_state(state="SKIPPED", meta=[answer(number), mark])
        raise Ignore
    return [answer(number), mark, *(["x" * size] if size else [])]


def body(self, values):
    mark = begin(self, values=values)
    probes.spring(folder, ledger, "kill-in-body")
    return [sum(value for value, _ in values), mark]


for owner, prefix in (("orders", ""), ("reports", "reports.")):
    if service in (owner, None):
        options = {"bind": True, "lazy": False, "shared": False, "max_retries": None}
        app.task(name=f"{prefix}work", throws=(PlannedFailure,), **options)(work)
        app.task(name=f"{prefix}body", **options)(body)

probes.install(folder, ledger)
for kind in config["sabotage"]:
    sabotage.KINDS[kind](app)
