"""Tasks that fail while a file named after their label exists, so that a test can fix the cause."""

import os
import signal
import warnings
from pathlib import Path


def register(app, task, note):
    def fail_if_broken(label):
        if Path(app.conf.test_folder, f"broken-{label}").exists():
            raise KeyError(label)

    @task()
    def step(*before, label):
        note("ran", label)
        fail_if_broken(label)
        return [label, *before]

    @task(ignore_result=True)
    def quiet_step(label):
        return step.run(label=label)

    @task(bind=True, autoretry_for=(KeyError,), max_retries=1, default_retry_delay=0)
    def retried_step(self, *before, label):
        note("retries", self.request.retries)
        return step.run(*before, label=label)

    @task()
    def deadly_step(*before, label):
        try:
            return step.run(*before, label=label)
        except KeyError:
            os.kill(os.getpid(), signal.SIGKILL)

    def charge(self, order, label):
        """Alters its argument, and returns how it was called."""
        currency, request = order.pop("currency", "USD"), self.request
        fail_if_broken(label)
        return {
            "currency": currency,
            "types": [type(value).__name__ for value in order.values()],
            "priority": request.delivery_info["priority"],
            "key": request.delivery_info["routing_key"],
            "headers": request.headers,
            "stamps": request.stamps,
            "timelimit": list(request.timelimit),
            "timing": [request.retries, request.eta, request.expires],
            "reprs": [request.argsrepr, request.kwargsrepr],
        }

    with warnings.catch_warnings():  # Celery 5.7 deprecates a priority on the decorator
        warnings.simplefilter("ignore")
        task(bind=True, priority=3)(charge)

    if app.conf.get("test_deployed"):

        @task()
        def new_step(*before, label):
            return step.run(*before, label=label)
