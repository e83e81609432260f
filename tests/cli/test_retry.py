import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from celery import signals
from celery.app.task import Context
from celery.exceptions import ImproperlyConfigured
from kombu import Exchange, Queue

from celery_sqlresults import operations, retry
from celery_sqlresults.operations import retrying
from tests.cli.running import objects, run
from tests.support.servers import free_port, wait_until


@pytest.fixture
def app(make_app):
    return make_app(result_extended=True)


@pytest.fixture
def queue():
    return f"q{uuid.uuid4().hex}"


def request(queue, **fields):
    call = {"task": "add", "args": [1], "kwargs": {"y": 2}, "hostname": "w@h"}
    return Context(call | fields, delivery_info={"routing_key": queue})


def fail(app, queue, *ids, **fields):
    for task_id in ids:
        app.backend.mark_as_failure(task_id, KeyError("boom"), "trace", request(queue, **fields))


def messages(app, queue):
    with app.connection_for_read() as connection:
        return list(iter(lambda: connection.default_channel.basic_get(queue, no_ack=True), None))


def sent(app, queue):
    return sorted(message.headers["id"] for message in messages(app, queue))


@pytest.mark.on("postgresql")
def test_worker_runs_it_again_and_masks_stay(database, make_fleet):
    fleet = make_fleet(database, result_extended=True)
    app, record = fleet.app, fleet.tasks.record
    fleet.worker("-Q", "cards", pool="solo")
    masks = {"argsrepr": "('***',)", "kwargsrepr": "{'label': '***'}"}
    (ledger := fleet.folder / "ledger").mkdir()  # so the task cannot write to it
    secret = record.apply_async(["hunter2"], {"label": "hunter3"}, queue="cards", **masks)
    plain = fleet.tasks.echo.apply_async([(1, {2: "it's"}, "x" * 5000)], queue="cards")
    chain = (fleet.tasks.fail.s().set(queue="cards") | fleet.tasks.add.s(1)).delay()
    wait_until(lambda: secret.failed() and plain.ready() and chain.failed(), "the tasks to end")
    assert objects(app, f"show {plain.id}")[0]["args"] == [[1, {"2": "it's"}, "x" * 5000]]
    assert "never sent" in run(app, f"retry {chain.id}", status=1)
    answer = run(app, f"retry {chain.parent.id}")
    assert answer.index("rest of its chain") < answer.index("Sent 1 task.")
    ledger.rmdir()
    answer = run(app, f"retry {secret.id[:8]}")
    assert answer == "Sent 1 task.\n"
    assert app.AsyncResult(secret.id).get(timeout=30) == "hunter2"
    assert fleet.noted("hunter3") == ["hunter2"]
    database.sql("UPDATE celery_taskmeta SET result = NULL")
    for line in (f"show {secret.id}", f"show --full --json {secret.id}", "list --json"):
        assert "***" in (text := run(app, line))
        assert "hunter" not in text
    assert app.backend.get_task_meta(secret.id, cache=False)["args"] == ["hunter2"]


def test_only_failed_and_revoked_tasks_are_sent(app, queue):
    fail(app, queue, "failed", argsrepr="(secret,)", parent_id="p")
    app.backend.mark_as_revoked("revoked", request=request(queue))
    app.backend.mark_as_done("done", 3, request(queue))
    app.backend.mark_as_retry("retrying", KeyError(), request=request(queue))
    app.backend.mark_as_failure("bare", KeyError())
    fail(app, queue, "unfit", args=[1, 2, 3])
    line = "retry failed revoked done retrying bare unknown"
    assert "remember a revoked id" in run(app, f"{line} --dry-run", status=1)
    assert (sent(app, queue), app.backend.get_state("failed")) == ([], "FAILURE")
    [report] = objects(app, f"{line} unfit", status=1)
    assert (report["sent"], list(report["skipped"].values())) == (2, [1] * 5)
    first, second = sorted(messages(app, queue), key=lambda message: message.headers["id"])
    assert (first.headers["id"], second.headers["id"]) == ("failed", "revoked")
    assert first.decode()[:2] == [[1], {"y": 2}]
    assert (first.headers["argsrepr"], first.headers["parent_id"]) == ("(secret,)", "p")
    metas = app.backend.get_task_metas(["failed", "done", "unfit"])
    assert [each["status"] for each in metas.values()] == ["PENDING", "SUCCESS", "FAILURE"]
    assert (metas["failed"]["result"], metas["failed"]["args"]) == (None, [1])


@pytest.mark.on("sqlite")
def test_filters_need_a_yes(app, queue):
    fail(app, queue, "a", "b")
    fail(app, queue, "c", kwargs={"y": 3})
    assert "2 tasks. Add --yes" in run(app, "retry --arg y=2", status=1)
    for line in (
        ["retry", "--yes"],
        ["retry", "--yes", "--name", ""],
        ["retry", "a", "--name", "x"],
    ):
        run(app, line, status=2)
    assert retry(app, name="")["sent"] == 0
    assert "none of those matches error" in run(app, "retry --yes --error OSError")
    assert sent(app, queue) == []
    assert "Sent 2 tasks" in run(app, "retry --arg y=2 --error KeyError --yes")
    assert sent(app, queue) == ["a", "b"]


def test_two_retries_at_once_send_each_task_once(app, queue, monkeypatch):
    monkeypatch.setattr(retrying, "_BATCH", 7)
    fail(app, queue, *(ids := [f"t{n:02}" for n in range(40)]))
    together = threading.Barrier(2)

    def send(which):
        together.wait()
        return retry(app, **which)["sent"]

    with ThreadPoolExecutor(2) as pool:
        assert sum(pool.map(send, [{"state": "failed"}, {"ids": ids}])) == 40
    assert sent(app, queue) == ids


@pytest.mark.on("sqlite")
def test_task_that_has_failed_again_since_is_left_alone(app, queue):
    fail(app, queue, "t")
    first, second = (operations.Retry(operations.services_for(app), ["t"]) for _ in range(2))
    assert first.run().count == 1
    fail(app, queue, "t")
    assert (second.run().count, sent(app, queue)) == (0, ["t"])


def test_interrupted_retry_marks_just_those_that_went(app, queue):
    fail(app, queue, *"abcd")
    published = []

    def interrupt(**_):
        if len(published) == 2:
            raise KeyboardInterrupt
        published.append(1)

    signals.before_task_publish.connect(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            retry(app, state="failed")
    finally:
        signals.before_task_publish.disconnect(interrupt)
    pending = sorted(meta["task_id"] for meta in app.backend.search(state="PENDING"))
    assert (sent(app, queue), len(pending)) == (pending, 2)
    assert [meta["traceback"] for meta in app.backend.search(state="FAILURE")] == ["trace"] * 2


@pytest.mark.on("sqlite")
def test_retry_that_cannot_work_says_why_and_changes_nothing(app, make_app, queue):
    fail(app, queue, "t")
    with pytest.raises(ImproperlyConfigured, match="result_extended"):
        retry(make_app(), "t")
    down = make_app(result_extended=True, broker_url=f"redis://127.0.0.1:{free_port()}")
    assert "broker cannot be reached" in run(down, "retry t", status=1)
    assert app.AsyncResult("t").traceback == "trace"


@pytest.mark.on("sqlite")
def test_routing_key_leads_back_to_its_queue(make_app, queue):
    topic = Queue(queue, Exchange(queue, type="topic"), routing_key="feed.#")
    app = make_app(result_extended=True, task_queues=[topic])
    fail(app, "feed.import", "t")
    assert retry(app, "t")["sent"] == 1
    assert sent(app, queue) == ["t"]
