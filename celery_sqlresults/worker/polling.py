"""Celery's polling task, in a worker of ours: it hands the chord over to counting, and ends."""

from weakref import WeakSet

from celery import Celery

from ..chords.rollout import HAS_ROWS, POLLING_TASK

_wrapped: "WeakSet[Celery]" = WeakSet()


def take_over_polling_task(app: Celery) -> None:
    """Wrap its `run`. A chord without rows, as one that db+ began, is polled for as ever."""
    if app in _wrapped:
        return
    _wrapped.add(app)
    task = app.tasks[POLLING_TASK]
    poll = task.run

    def run(*args: object, **kwargs: object) -> object:
        if not kwargs.get(HAS_ROWS):
            return poll(*args, **kwargs)
        try:
            app.backend.services.chords.take_over(str(args[0]))
        except Exception as error:
            raise task.retry(exc=error) from error
        return None

    task.run = run
