"""The tasks of the tests. A worker imports this, and gets its settings from the environment."""

import json
import os
import runpy
import signal
import time
from pathlib import Path

from celery import Celery, group, signals
from celery.exceptions import Ignore, SoftTimeLimitExceeded


def use_generic_dialect(patch):
    from celery_sqlresults.db import dialects

    patch(dialects, "BY_NAME", {})


class SlowToSerialize:
    def __json__(self):
        time.sleep(30)


def make_app(conf):
    app = Celery("workload", set_as_current=False)
    app.conf.worker_proc_alive_timeout = 60  # on a busy machine a child starts slowly
    app.conf.update(conf)
    folder = Path(conf.get("test_folder", "."))

    def task(**options):
        return lambda f: app.task(name=f.__name__, shared=False, lazy=False, **options)(f)

    def note(label, value=None):
        with open(folder / "ledger", "a") as ledger:
            ledger.write(json.dumps([label, value]) + "\n")

    def first_time(label):
        try:
            (folder / f"once-{label}").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    @task()
    def echo(value):
        return value

    @task(ignore_result=True)
    def quiet(value):
        return value

    @task()
    def tag(*before, label):
        return [label, *before]

    @task()
    def total(numbers):
        return sum(numbers)

    @task()
    def add(x, y):
        return x + y

    @task()
    def fail(*_, message="boom"):
        raise KeyError(message)

    @task()
    def fail_hugely(size):
        raise ValueError("x" * size)

    @task()
    def a_set():
        return {1, 2}

    @task()
    def record(value, label="body"):
        note(label, value)
        return value

    @task()
    def errback(request, exc, traceback):
        note("errback", repr(exc))

    @task()
    def gated(gate, value=None):
        """Runs until the test opens the gate."""
        note("entered", value)
        while not (folder / gate).exists():
            time.sleep(0.01)
        note("left", value)
        return value

    @task()
    def gated_failure(gate):
        raise KeyError(gated.run(gate, "boom"))

    @task()
    def big(size):
        return "x" * size

    @task(bind=True)
    def fail_with_meta(self):
        self.update_state(state="FAILURE", meta={"step": 2})
        raise Ignore

    @task()
    def nap(seconds, value=None):
        time.sleep(seconds)
        return value

    @task(soft_time_limit=2, bind=True)
    def report_until_stopped(self):
        try:
            self.update_state(state="PROGRESS", meta=SlowToSerialize())
        except SoftTimeLimitExceeded:
            return "stopped"

    @task(bind=True)
    def report(self, gate):
        self.update_state(state="PROGRESS", meta={"done": 1})
        return gated.run(gate, "finished")

    @task(bind=True)
    def flaky(self, value):
        if not self.request.retries:
            raise self.retry(countdown=0.05)
        return value

    @task()
    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    @task()
    def spawn():
        return echo.delay("child").id

    @task(bind=True)
    def replace(self, signature):
        return self.replace(app.signature(signature))

    @task(bind=True)
    def grow(self, *values):
        for value in values:
            self.add_to_chord(echo.s(value))
        return "grown"

    @task()
    def fan_out(count):
        return (group(echo.s(n) for n in range(count)) | record.s())().id

    @task(bind=True)
    def doomed(self, method, value):
        """The process is killed, once, on reaching the named step of ending a chord."""
        if first_time(self.request.id):
            from celery_sqlresults.chords import bodies, ending, store

            classes = ending.Ending, bodies.Bodies, store.ChordStore
            owner = next(each for each in classes if hasattr(each, method))
            setattr(owner, method, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        return value

    if delay := conf.get("test_publish_delay"):

        @signals.before_task_publish.connect(weak=False)
        def publish_slowly(**_):
            time.sleep(delay)

    if conf.get("test_batches"):
        from celery_batches import Batches

        @task(base=Batches, flush_every=2, flush_interval=0.1)
        def batched(requests):
            for request in requests:
                app.backend.mark_as_done(request.id, request.args[0], request=request)

    # A file beside this one, with more tasks. It is found by path so that releases can run it.
    if name := conf.get("test_tasks"):
        runpy.run_path(str(Path(__file__).with_name(f"{name}.py")))["register"](app, task, note)

    return app


if settings := os.environ.get("TEST_APP"):
    settings = json.loads(settings)
    if settings.get("test_generic"):
        use_generic_dialect(setattr)
    app = make_app(settings)
