"""A small Celery app. RESULT_BACKEND and BROKER_URL choose where it runs."""

import os
from pathlib import Path

from celery import Celery

app = Celery("tasks", backend=os.environ["RESULT_BACKEND"], broker=os.environ["BROKER_URL"])
app.conf.update(
    result_extended=True,
    task_default_queue=os.environ.get("QUEUE", "example"),
    beat_schedule={"cleanup": {"task": "celery.backend_cleanup", "schedule": 600}},
)

if folder := os.environ.get("BROKER_FOLDER"):
    import folder_broker

    app.conf.update(folder_broker.settings(folder))


@app.task
def add(x, y):
    return x + y


@app.task
def divide(x, y):
    return x / y


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True)
def fetch(self, page):
    """Fails the first time that each id runs, so that there is something to retry."""
    tried = Path(os.environ.get("DEMO_FOLDER", "."), f"tried-{self.request.id}")
    if not tried.exists():
        tried.touch()
        raise ConnectionError(f"page {page} did not answer")
    return f"page {page}"
