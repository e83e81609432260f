"""What the users' own test suites and tracing need."""

import subprocess
import sys
import threading

import pytest
from celery.exceptions import TimeoutError
from freezegun import freeze_time

from .conftest import app_for
from .support.servers import wait_until


def run(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.check_output(command, text=True, timeout=120).split()


@pytest.mark.on("sqlite", "postgresql")
def test_timeout_holds_while_the_clock_is_frozen(app, backend):
    with freeze_time("2020-01-01"):
        with pytest.raises(TimeoutError):
            app.AsyncResult("t").get(timeout=0.2)
        threading.Timer(0.1, backend.mark_as_done, ["t", 1]).start()
        assert app.AsyncResult("t").get(timeout=60) == 1


@pytest.mark.on("postgresql", "mariadb")
def test_close_lets_go_and_the_next_use_opens_again(app, backend, database):
    before = set(threading.enumerate())
    for n in range(2):
        with pytest.raises(TimeoutError):
            app.AsyncResult(f"t{n}").get(timeout=0.2)
        backend.mark_as_done(f"t{n}", n)
        assert app.AsyncResult(f"t{n}").get(timeout=60) == n
        backend.close()
        assert backend.pool_stats()["open"] == 0
        # Less than any of them would linger of its own accord.
        wait_until(lambda: not database.connections(), "the connections to close", timeout=2.5)
        wait_until(lambda: set(threading.enumerate()) <= before, "the threads to end")


def test_apps_on_in_memory_sqlite_are_apart():
    one, other = app_for("sqlite://"), app_for("sqlite://")
    one.backend.mark_as_done("t", 1)
    assert (one.backend.get_state("t"), other.backend.get_state("t")) == ("SUCCESS", "PENDING")
    with one.backend.ResultSession() as session:
        assert session.query(one.backend.task_cls).count() == 1


TRACED = """
import sys, threading, celery
from opentelemetry.instrumentation.sqlalchemy import SQLAlchemyInstrumentor
from opentelemetry.sdk.trace import TracerProvider, export
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
provider, spans = TracerProvider(), InMemorySpanExporter()
provider.add_span_processor(export.SimpleSpanProcessor(spans))
SQLAlchemyInstrumentor().instrument(tracer_provider=provider, skip_dep_check=True)
app = celery.Celery(backend="sqlresults+" + sys.argv[1])
app.backend.get_state("t")
spans.clear()
with provider.get_tracer("test").start_as_current_span("request"):
    try:
        app.AsyncResult("t").get(timeout=0.5)
    except celery.exceptions.TimeoutError:
        pass
spans = spans.get_finished_spans()
print(len(spans) > 1, *(span.name for span in spans if span.parent is None))
"""


@pytest.mark.on("sqlite", "postgresql")
def test_every_span_of_a_wait_has_a_parent(database):
    assert run(TRACED, database.url) == ["True", "request"]


BIG = """
import gc, sys, celery, psutil
app = celery.Celery(backend="sqlresults+" + sys.argv[1])
app.backend.mark_as_done("small", 1)
before = psutil.Process().memory_info().rss
store = lambda: app.backend.mark_as_done("t", "x" * 50_000_000)
for use in (store, lambda: app.AsyncResult("t").get(60)):
    use()
    gc.collect()
    print((psutil.Process().memory_info().rss - before) >> 20)
"""


@pytest.mark.on("sqlite", "postgresql")
def test_big_result_does_not_stay_in_memory(database):
    assert max(map(int, run(BIG, database.url))) < 20


EMBEDDED = """
import sys, threading, time
from celery import Celery, chord
from celery.contrib.testing import tasks, worker

app = Celery(broker="memory://", backend=sys.argv[1])
app.conf.broker_transport_options = {"polling_interval": 0.01}

@app.task
def echo(value):
    return value

@app.task(bind=True)
def grow(self):
    self.add_to_chord(echo.s("added"))
    return "grown"

def is_sweeping():
    return any("sweeper" in thread.name for thread in threading.enumerate())

with worker.start_worker(app, ping_task_timeout=60):
    while app.backend.services.chords.rollout.needs_polling():
        time.sleep(0.05)
    print(*chord([grow.s()], echo.s())().get(timeout=60), is_sweeping(), file=sys.__stdout__)
while is_sweeping():
    time.sleep(0.05)
"""


@pytest.mark.on("postgresql")
def test_embedded_worker_serves_chords_though_built_before_the_backend_is_imported(database):
    assert run(EMBEDDED, f"sqlresults+{database.url}") == ["grown", "added", "True"]
