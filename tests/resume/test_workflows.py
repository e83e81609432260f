"""Resuming chains and chords."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from celery import chord, group, signals

from celery_sqlresults import retry

from ..cli.running import objects, run
from ..support import released
from ..web.support import Visitor
from .support import (
    FACES,
    broken,
    runs,
    send,
    start_worker,
    state,
    step,
    value,
    wait_closed,
    wait_state,
)

pytestmark = pytest.mark.slow
on_one_database = pytest.mark.on("postgresql")


def failed_chain(fleet, *broken_labels, **middle):
    """Returns the results of the steps a, b and c."""
    with broken(fleet, *broken_labels):
        c = (step(fleet, "a") | step(fleet, "b").set(**middle) | step(fleet, "c")).delay()
        wait_state(fleet, "FAILURE", c)
    return c.parent.parent, c.parent, c


def failed_chord(fleet, size, failing):
    """Returns the results of the members that failed, and the body's."""
    body = step(fleet, "body").on_error(fleet.tasks.errback.s())
    with broken(fleet, *failing):
        result = chord([step(fleet, n) for n in range(size)], body).delay()
        wait_state(fleet, "FAILURE", result)
    return [result.parent.results[n] for n in failing], result


def whole(size):
    return ["body", [[n] for n in range(size)]]


def refusal(fleet, face, result):
    before = runs(fleet), state(fleet, result)
    sent, told = send(fleet, face, result, resume=True)
    assert (sent, (runs(fleet), state(fleet, result))) == (0, before)
    return told


@on_one_database
@pytest.mark.parametrize("face", FACES)
def test_chain_goes_on_from_the_retried_step(fleet, face):
    _, b, c = failed_chain(fleet, "b", link_error=[fleet.tasks.errback.s()])
    sent, told = send(fleet, face, c if face == "command" else b, resume=True)
    assert sent == 1
    assert "will follow: step." in told and "already called these errbacks: errback." in told
    assert value(fleet, c) == ["c", ["b", ["a"]]]
    assert runs(fleet) == {"a": 1, "b": 2, "c": 1}


@pytest.mark.core
@pytest.mark.oldest
def test_later_steps_read_as_pending_and_a_new_failure_reaches_them(fleet):
    gated = fleet.tasks.gated.si(gate := f"gate-{os.urandom(4).hex()}")
    with broken(fleet, "b"):
        with broken(fleet, "a"):
            last = (step(fleet, "a") | gated | step(fleet, "b") | step(fleet, "c")).delay()
            wait_state(fleet, "FAILURE", last, last.parent, last.parent.parent)
        assert retry(fleet.app, last.id, resume=True)["follows"] == {"gated": 1, "step": 2}
        fleet.wait_noted("entered")
        assert [state(fleet, each) for each in (last, last.parent)] == ["PENDING"] * 2
        fleet.open_gate(gate)
        with pytest.raises(KeyError, match="b"):
            value(fleet, last)
    assert retry(fleet.app, last.id, resume=True)["sent"] == 1
    assert value(fleet, last) == ["c", ["b", None]]


@on_one_database
@pytest.mark.parametrize("face", FACES)
def test_plain_retry_runs_the_task_alone_and_the_workflow_can_still_be_resumed(fleet, face):
    _, b, c = failed_chain(fleet, "b")
    assert "never sent" in send(fleet, face, c)[1]
    with broken(fleet, "b"):
        assert "leaves a workflow behind" in send(fleet, face, b)[1]
        wait_state(fleet, "FAILURE", b)
    assert "leaves a workflow behind" in send(fleet, face, b)[1]
    assert value(fleet, b) == ["b", ["a"]]
    assert (state(fleet, c), runs(fleet)) == ("FAILURE", {"a": 1, "b": 3})
    assert "will not run again" in send(fleet, face, c, resume=True)[1]
    assert value(fleet, c) == ["c", ["b", ["a"]]]
    assert runs(fleet) == {"a": 1, "b": 3, "c": 1}


@on_one_database
def test_callbacks_and_errbacks_are_sent_with_a_resumed_task(fleet):
    links = {"link": step(fleet, "callback"), "link_error": fleet.tasks.errback.s()}
    with broken(fleet, "a"):
        result = step(fleet, "a").apply_async(**links)
        fleet.wait_noted("errback")
        assert retry(fleet.app, result.id, resume=True)["follows"] == {"step": 1}
        fleet.wait_noted("errback", 2)
    retry(fleet.app, result.id, resume=True)
    assert fleet.wait_noted("ran", 4) == ["a", "a", "a", "callback"]


@on_one_database
@pytest.mark.parametrize("face", FACES)
def test_chord_is_resumed_by_its_members_or_by_its_body(fleet, face):
    members, body = failed_chord(fleet, 8, [1, 4, 7])
    sent, told = send(fleet, face, *(members if face == "command" else [body]), resume=True)
    assert sent == 3
    assert "already called these errbacks: errback." in told
    assert value(fleet, body) == whole(8)
    assert runs(fleet) == dict.fromkeys([*range(8), "body"], 1) | {1: 2, 4: 2, 7: 2}


@pytest.mark.core
@pytest.mark.oldest
def test_chord_is_resumed_one_member_at_a_time(fleet):
    size = 20
    members, body = failed_chord(fleet, size, failing := [0, 5, size - 1])
    for member in members[:2]:
        assert "other failed members" in " ".join(
            retry(fleet.app, member.id, resume=True)["warnings"]
        )
        wait_state(fleet, "SUCCESS", member)
    wait_state(fleet, "FAILURE", body)
    retry(fleet.app, members[2].id, resume=True)
    assert value(fleet, body) == whole(size)
    assert runs(fleet) == dict.fromkeys([*range(size), "body"], 1) | dict.fromkeys(failing, 2)
    assert len(fleet.noted("errback")) == 1


@on_one_database
def test_body_gets_all_of_ten_thousand_results_after_three_are_resumed(fleet):
    """Only the three run on the worker. The others are counted in one statement."""
    ids, failing = [f"big {n}" for n in range(10_000)], [0, 5000, 9999]
    body = step(fleet, "body")
    result = body.freeze()
    fleet.app.backend.apply_chord(("big", list(map(fleet.app.AsyncResult, ids))), body)
    fleet.database.sql(
        "UPDATE celery_taskmeta_members SET awaited_by = NULL, status = 'SUCCESS', "
        "result = convert_to('[' || substr(task_id, 5) || ']', 'UTF8'), "
        "content_type = 'application/json', date_done = now() AT TIME ZONE 'UTC' "
        "WHERE chord_id = 'big' AND task_id NOT IN ('big 0', 'big 5000', 'big 9999')"
    )
    with broken(fleet, *failing):
        for n in failing:
            step(fleet, n).apply_async(task_id=ids[n], group_id="big", group_index=n, chord=body)
        wait_state(fleet, "FAILURE", result)
    assert retry(fleet.app, result.id, resume=True)["sent"] == 3
    assert value(fleet, result) == whole(10_000)
    assert runs(fleet) == dict.fromkeys(failing, 2) | {"body": 1}


@on_one_database
def test_member_is_resumed_while_its_chord_is_still_open(fleet):
    slow = fleet.tasks.gated.s("open chord", "slow")
    with broken(fleet, "a"):
        body = (group(step(fleet, "a"), slow) | step(fleet, "body")).delay()
        wait_state(fleet, "FAILURE", member := body.parent.results[0])
    assert retry(fleet.app, member.id, resume=True)["errbacks_called"] == {}
    fleet.open_gate("open chord")
    assert value(fleet, body) == ["body", [["a"], "slow"]]


@on_one_database
def test_chord_keeps_the_results_that_were_ignored_or_forgotten(fleet):
    header = step(fleet, "a"), step(fleet, "b"), fleet.tasks.quiet_step.s("quiet")
    with broken(fleet, "a"):
        body = chord(header, step(fleet, "body")).delay()
        wait_state(fleet, "FAILURE", body)
    body.parent.results[1].forget()
    retry(fleet.app, body.id, resume=True)
    assert value(fleet, body) == ["body", [["a"], ["b"], ["quiet"]]]


@on_one_database
@pytest.mark.parametrize("how", ["retried alone", "sent again by hand"])
def test_chord_whose_members_have_succeeded_since_only_sends_its_body(fleet, how):
    [member], body = failed_chord(fleet, 3, [1])
    wait_closed(fleet)
    if how == "retried alone":
        retry(fleet.app, member.id)
    else:
        step(fleet, 1).apply_async(task_id=member.id)
    wait_state(fleet, "SUCCESS", member)
    assert state(fleet, body) == "FAILURE"
    assert retry(fleet.app, body.id, resume=True)["sent"] == 1
    assert value(fleet, body) == whole(3)
    assert runs(fleet) == {0: 1, 1: 2, 2: 1, "body": 1}


@pytest.mark.core
@pytest.mark.oldest
def test_last_step_resumes_the_failures_in_nested_chords(fleet):
    def workflow():
        inner = group(step(fleet, "a"), step(fleet, "b") | step(fleet, "c")) | step(fleet, "inner")
        outer = group(inner, step(fleet, "d"), step(fleet, "e"))
        return step(fleet, "first") | outer | step(fleet, "outer") | step(fleet, "last")

    with broken(fleet, "b", "d"):
        last = workflow().delay()
        wait_state(fleet, "FAILURE", last)
    assert retry(fleet.app, last.id, resume=True)["sent"] == 2
    resumed = value(fleet, last)
    assert [label for label, count in runs(fleet).items() if count > 1] in (["b", "d"], ["d", "b"])
    assert resumed == value(fleet, workflow().delay())


@on_one_database
def test_filters_resume_each_failure_once_though_its_later_steps_match_too(own_fleet):
    fleet = own_fleet()
    start_worker(fleet)
    *_, c = failed_chain(fleet, "a")
    _, body = failed_chord(fleet, 3, [0, 1])
    [plan] = objects(fleet.app, "retry --state failed --resume --dry-run")
    assert (plan["sent"], plan["skipped"], plan["follows"]) == (3, {}, {"step": 3})
    assert (state(fleet, c), state(fleet, body)) == ("FAILURE", "FAILURE")
    assert "Sent 3 tasks." in run(fleet.app, "retry --state failed --resume --yes")
    assert (value(fleet, c), value(fleet, body)) == (["c", ["b", ["a"]]], whole(3))


@pytest.mark.core
def test_two_resumes_at_once_send_each_task_once(fleet):
    members, body = failed_chord(fleet, 12, failing := range(0, 12, 2))
    together = threading.Barrier(2)

    def resume(ids):
        together.wait()
        return retry(fleet.app, ids, resume=True)["sent"]

    with ThreadPoolExecutor(2) as pool:
        assert sum(pool.map(resume, [[body.id], [each.id for each in members]])) == 6
    assert value(fleet, body) == whole(12)
    assert runs(fleet) == dict.fromkeys([*range(12), "body"], 1) | dict.fromkeys(failing, 2)


@on_one_database
def test_new_failure_is_not_erased_by_a_retry_that_loses_its_connection(fleet):
    _, b, c = failed_chain(fleet, "b")
    holder = (
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
        "WHERE datname = current_database() AND state = 'idle in transaction'"
    )

    def cut_and_let_it_fail(**_):
        assert fleet.database.sql(holder)
        fleet.wait_logged(f"step[{b.id}] raised unexpected", 2)

    signals.after_task_publish.connect(cut_and_let_it_fail)
    try:
        with broken(fleet, "b"):
            assert retry(fleet.app, b.id, resume=True)["sent"] == 1
    finally:
        signals.after_task_publish.disconnect(cut_and_let_it_fail)
    assert (state(fleet, b), state(fleet, c), runs(fleet)["b"]) == ("FAILURE", "FAILURE", 2)


@on_one_database
def test_resume_that_was_interrupted_is_finished_by_another(fleet):
    _, body = failed_chord(fleet, 4, [0, 1, 2])
    published = []

    def interrupt(**_):
        if published:
            raise KeyboardInterrupt
        published.append(1)

    signals.before_task_publish.connect(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            retry(fleet.app, body.id, resume=True)
    finally:
        signals.before_task_publish.disconnect(interrupt)
    assert retry(fleet.app, body.id, resume=True)["sent"] == 2
    assert value(fleet, body) == whole(4)


@on_one_database
@pytest.mark.parametrize("face", FACES)
def test_what_cannot_be_resumed_is_refused_with_the_cause(fleet, face):
    [gone, _], body = failed_chord(fleet, 3, [0, 1])
    gone.forget()
    assert "the failure that caused its own has expired" in refusal(fleet, face, body)

    _, b, c = failed_chain(fleet, "b")
    fleet.app.backend.store_result(c.id, None, "STARTED")
    assert "a later step, step, has begun" in refusal(fleet, face, b)

    _, b, c = failed_chain(fleet, "b")
    fleet.app.control.revoke(c.id, reply=True, limit=1, timeout=60)
    assert "still hold it or a later step as revoked" in refusal(fleet, face, b)


@pytest.mark.core
def test_failed_chord_is_not_open_and_expires_with_its_failures(own_fleet, database):
    fleet = own_fleet(result_expires=1e-3, result_failure_expires=600)
    start_worker(fleet, pool="solo")
    [member], _ = failed_chord(fleet, 3, [1])
    wait_closed(fleet)
    assert fleet.app.backend.cleanup() == {"tasks": 2, "groups": 0, "chords": 0}
    assert retry(fleet.app, member.id, resume=True, dry_run=True)["sent"] == 1
    members = database.table("celery_taskmeta_members")
    [[now]] = database.sql(
        members.select()
        .with_only_columns(members.c.date_done)
        .where(members.c.task_id == "(chord)")
    )
    database.sql(members.update().values(date_done=now.replace(year=now.year - 4)))
    assert fleet.app.backend.cleanup()["chords"] == 1
    assert database.scalar("SELECT count(*) FROM celery_taskmeta_members") == 0
    assert "its chord has ended or expired" in refusal(fleet, "python", member)


@on_one_database
@pytest.mark.parametrize("release", released.COMMITS)
def test_released_worker_leaves_a_failed_chord_alone_and_can_run_it_again(own_fleet, release):
    fleet = own_fleet()
    ours = start_worker(fleet, pool="solo")
    _, first = failed_chord(fleet, 3, [1])
    wait_closed(fleet)
    ours.terminate()
    ours.wait(60)
    fleet.worker(pool="solo", release=release)
    header = group([step(fleet, n) for n in range(2)], task_id=first.parent.id)
    again = fleet.tasks.replace.delay(chord(header, step(fleet, "again")))
    assert value(fleet, again) == ["again", [[0], [1]]]
    assert (state(fleet, first), len(fleet.noted("errback"))) == ("FAILURE", 1)
    wait_closed(fleet)
    assert retry(fleet.app, first.id, resume=True)["sent"] == 1
    assert value(fleet, first) == whole(3)


@on_one_database
def test_pages_lead_from_a_failure_to_what_waits_and_back(fleet):
    members, body = failed_chord(fleet, 4, [1, 2])
    visitor = Visitor(fleet.app)
    page = visitor.get(f"/tasks/{body.id[:8]}")
    assert "Never sent, because of 2 failures" in page.text
    assert {href for words, href in page.links if words == "step"} == {
        f"/tasks/{each.id}" for each in members
    }
    page = visitor.get(f"/tasks/{members[0].id}")
    assert "Steps that wait on it FAILURE step" in page.text
    assert page.href("step") == f"/tasks/{body.id}"
    assert [each["href"] for each in page.all("a", **{"class": "button primary"})] == [
        page.href("Resume")
    ]
    alone = visitor.get(page.href("Retry alone"))
    assert "Resume 1 task?" in visitor.get(alone.href("Resume instead")).text
    assert "Resume" not in Visitor(fleet.app, read_only=True).get(f"/tasks/{body.id}").text
