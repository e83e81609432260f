"""Tasks that end in each of the ways that a task can."""

import os
import signal
import time
from pathlib import Path

from celery import signals
from celery.exceptions import Ignore, Reject

LARGE_BYTES = 120_000  # as much as SQS takes, once encoded


def register(app, task, note):
    @signals.worker_shutting_down.connect(weak=False)
    def shutting_down(**_):
        note("shutting down")

    @task(bind=True)
    def overtaken(self):
        """Its RETRY is stored only after the run that it asked for has failed."""
        if self.request.retries:
            raise KeyError("the second run")
        try:
            self.retry(countdown=0)
        finally:
            while self.backend.get_state(self.request.id) != "FAILURE":
                time.sleep(0.02)

    @task(bind=True)
    def end(self, way, gate=None, size=LARGE_BYTES):
        note("began", self.request.id)
        while gate and not Path(app.conf.test_folder, gate).exists():
            time.sleep(0.02)
        match way:
            case "raises":
                raise KeyError(way)
            case "is large":
                return "x" * size
            case "is no JSON":
                return {object()}
            case "reports and returns":
                self.update_state(state="PROGRESS", meta={"done": 1})
            case "skips":
                self.update_state(state="PROGRESS", meta={"done": 1})
                self.update_state(state="SKIPPED", meta={"why": way})
                raise Ignore
            case "rejects":
                self.update_state(state="REFUSED", meta={"why": way})
                raise Reject(requeue=False)
            case "retries later":
                raise self.retry(exc=KeyError(way), countdown=800)
            case "passes its soft limit" | "passes its hard limit":
                time.sleep(600)
            case "is killed":
                os.kill(os.getpid(), signal.SIGKILL)
        return way
