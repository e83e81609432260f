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


def is_first_run(task):
    """Lets a task fail only once under each id, so that a retry has something to show."""
    tried = Path(os.environ.get("DEMO_FOLDER", "."), f"tried-{task.request.id}")
    if tried.exists():
        return False
    tried.touch()
    return True


@app.task(bind=True)
def fetch(self, page):
    if is_first_run(self):
        raise ConnectionError(f"page {page} did not answer")
    return f"page {page}"


@app.task(bind=True)
def count_stock(self, warehouse):
    if warehouse == "south" and is_first_run(self):
        raise TimeoutError(f"the {warehouse} warehouse is slow today")
    return 40


@app.task
def report(items):
    return f"{items} items in stock"
