"""Celery's polling task, in a worker of ours: it hands the chord over to counting, and ends."""

from celery import Celery
from celery.canvas import Signature

# The keyword argument by which a polling task shows that its chord has rows.
MARK = "sqlresults"


def take_over_polling_task(app: Celery) -> None:
    task = app.tasks["celery.chord_unlock"]
    if "run" in vars(task):
        return
    poll = task.run

    def run(group_id: str, callback: Signature, *args: object, **kwargs: object) -> object:
        if not kwargs.get(MARK):
            return poll(group_id, callback, *args, **kwargs)
        services = app.backend.services
        try:
            services.retrier.run(lambda: services.opening.take_over(group_id, callback))
            services.retrier.run(lambda: services.counting.catch_up(group_id))
        except Exception as error:
            raise task.retry(exc=error) from error
        return None

    task.run = run
