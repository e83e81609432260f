"""Retrying and forgetting."""

import uuid

import pytest
from celery import signals

from celery_sqlresults.web import actions

from ..support.servers import free_port
from .support import Visitor, store

pytestmark = pytest.mark.on("sqlite")


@pytest.fixture
def sent():
    """The ids of the messages that reach the broker."""
    ids = []

    def note(headers, **_):
        ids.append(headers["id"])

    signals.after_task_publish.connect(note)
    yield ids
    signals.after_task_publish.disconnect(note)


def test_ticked_tasks_are_sent_once_after_a_confirmation(app, visitor, sent):
    for id in "abc":
        store(app, id, KeyError())
    store(app, "fine")
    assert {box["value"] for box in visitor.get("/tasks").all("input", type="checkbox")} == {*"abc"}
    question = visitor.get("/retry?id=a&id=b&id=fine")
    assert "Retry 2 tasks?" in question.text and "1 left out" in question.text and not sent
    assert "Sent 2 tasks again" in visitor.submit(question).text
    store(app, "a", KeyError())  # it fails again before a second click arrives
    assert "Sent 0 tasks again" in visitor.submit(question).text
    assert sorted(sent) == ["a", "b"]


def test_all_that_match_means_those_that_were_counted(app, visitor, sent):
    wanted = {store(app, result=KeyError(), name="bill") for _ in range(55)}
    store(app, result=KeyError(), name="other")
    listing = visitor.get("/tasks?name=bill&since=1h")
    question = visitor.get(listing.href("Retry all that match"))
    assert "Retry 55 tasks?" in question.text
    store(app, "later", KeyError(), name="bill")
    visitor.submit(question)
    assert sorted(sent) == sorted(wanted)


def test_ticking_nothing_is_not_ticking_everything(app, visitor):
    store(app, result=KeyError())
    assert "No task was ticked" in visitor.get("/retry?", 400).text


def test_long_retry_reports_as_it_goes(app, visitor, sent, monkeypatch):
    monkeypatch.setattr(actions, "_REPORT_EVERY", 0)
    for _ in range(120):
        store(app, result=KeyError())
    text = visitor.submit(visitor.get("/retry?all=1")).text
    assert "100 sent so far" in text and "Sent 120 tasks again" in text and len(set(sent)) == 120


def test_broker_that_is_down_is_reported_and_nothing_is_lost(make_app, monkeypatch):
    monkeypatch.setattr(actions, "_REPORT_EVERY", 600)
    password = uuid.uuid4().hex
    app = make_app(result_extended=True, broker_url=f"amqp://me:{password}@127.0.0.1:{free_port()}")
    store(app, "broken", KeyError("sku"))
    visitor = Visitor(app)
    page = visitor.submit(visitor.get("/retry?id=broken"), 503)
    assert "Stopped after 0 tasks" in page.text and password not in page.html
    assert "KeyError: 'sku'" in visitor.get("/tasks?state=FAILURE").text


def test_forget_deletes_one_task_after_a_confirmation(app, database, visitor):
    store(app, "kept")
    question = visitor.get(visitor.get(f"/tasks/{store(app, 'gone')}").href("Forget"))
    assert database.ids() == {"kept", "gone"}
    assert visitor.submit(question).listed == 1
    assert database.ids() == {"kept"}
