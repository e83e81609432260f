"""Retrying and forgetting."""

import uuid
from itertools import pairwise

import pytest
from celery import signals
from celery.exceptions import TaskRevokedError

from celery_sqlresults.operations import retrying, sending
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


def test_all_that_match_leaves_revoked_tasks_out_unless_the_filter_names_them(app, visitor, sent):
    store(app, "failed", KeyError())
    store(app, "revoked", TaskRevokedError(), state="REVOKED")
    question = visitor.get("/retry?all=1&state=failed,revoked")
    assert "Retry 2 tasks?" in question.text and "1 of the tasks had been revoked" in question.text
    visitor.submit(visitor.get("/retry?all=1"))
    assert sent == ["failed"]


@pytest.mark.parametrize("which", ["all=1", "&".join(f"id=t{n}" for n in range(120))], ids=len)
def test_long_retry_is_divided_among_requests(app, visitor, sent, monkeypatch, which):
    for n in range(120):
        store(app, f"t{n}", KeyError())
    page = visitor.get(f"/retry?{which}")
    # On this clock each message takes a quarter of a second, and nothing else takes any time.
    for module in (retrying, sending):
        monkeypatch.setattr(module, "now", lambda: len(sent) / 4)
    totals = [0]
    while page.all("button"):
        page = visitor.submit(page)
        assert f"{len(sent)} sent so far" in page.text or "Sent 120 tasks again" in page.text
        totals.append(len(sent))
    assert all(0 < (after - before) / 4 <= 15 for before, after in pairwise(totals))
    assert len(sent) == len(set(sent)) == 120


def test_count_that_runs_out_of_time_says_at_least(app, visitor, monkeypatch):
    monkeypatch.setattr(actions, "_REQUEST_SECONDS", 0)
    for _ in range(101):
        store(app, result=KeyError())
    assert "Retry at least 100 tasks?" in visitor.get("/retry?all=1").text


def test_broker_that_is_down_is_reported_and_nothing_is_lost(make_app):
    password = uuid.uuid4().hex
    app = make_app(result_extended=True, broker_url=f"amqp://me:{password}@127.0.0.1:{free_port()}")
    store(app, "broken", KeyError("sku"))
    visitor = Visitor(app)
    page = visitor.submit(visitor.get("/retry?id=broken"), 503)
    assert "Stopped after 0 tasks" in page.text and password not in page.html
    assert password not in visitor.get("/retry?id=broken&resume=1", 503).html
    assert "KeyError: 'sku'" in visitor.get("/tasks?state=FAILURE").text


def test_forget_deletes_one_task_after_a_confirmation(app, database, visitor):
    store(app, "kept")
    question = visitor.get(visitor.get(f"/tasks/{store(app, 'gone')}").href("Forget"))
    assert database.ids() == {"kept", "gone"}
    assert visitor.submit(question).listed == 1
    assert database.ids() == {"kept"}


def test_id_box_takes_the_start_of_an_id(app, visitor):
    first = store(app, "168c7213-17b6-40b2-8122-c755e76541fe")
    store(app, "168c7214-17b6-40b2-8122-c755e76541fe")
    for typed in ("168c7213", " 168c7213... ", first):
        assert first in visitor.get("/tasks/", query_string={"id": typed}).text
    assert "Several ids start with 168c721," in visitor.get("/tasks/?id=168c721", 404).text
    assert "No task is stored" in visitor.get("/tasks/?id=168c7215", 404).text
