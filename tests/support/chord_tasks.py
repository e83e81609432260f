"""More tasks for the tests of chords in fleets."""

import os
import resource
import signal
from pathlib import Path

from celery.result import result_from_tuple


def register(app, task, note):
    folder = Path(app.conf.test_folder)

    @task(bind=True)
    def where(self, *before):
        return [self.request.delivery_info["routing_key"], *before]

    if app.conf.get("test_has_body"):

        @app.task(name="billing.total", shared=False, lazy=False)
        def total(numbers):
            note("body", numbers)
            return sum(numbers)

    @task()
    def fails_until_fixed(gate=None):
        if not (folder / "fixed").exists():
            raise KeyError("the old error")
        return app.tasks["gated"].run(gate, "new") if gate else "new"

    @task()
    def peak_megabytes(*_):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10

    @task()
    def kills_the_worker_before_the_body(gate):
        from celery_sqlresults.chords.ending import Ending

        Ending.end_if_complete = lambda *_: os.killpg(0, signal.SIGKILL)
        return app.tasks["gated"].run(gate, 1)

    if app.conf.get("test_own_polling_task"):
        app.tasks.unregister("celery.chord_unlock")

        @app.task(name="celery.chord_unlock", bind=True, shared=False, lazy=False, max_retries=None)
        def tolerant(self, group_id, callback, result=None, **_):
            results = [result_from_tuple(each, app) for each in result]
            if not all(each.ready() for each in results):
                raise self.retry(countdown=0.1)
            app.signature(callback).delay([each.result for each in results if each.successful()])


def route_by_result(name, args, kwargs, options, task=None, **_):
    if name == "where":
        return "large" if args and sum(args[0]) > 10 else "small"
    return None
