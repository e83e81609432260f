"""The guarantees. Each check yields its violations, in words."""

from .jobs import LARGEST_BYTES, PlannedFailure, answer

# Growth allowed between the early and the late part of a run: MiB, and threads that come and go.
TOLERANCE = {"memory": 8, "threads": 2}
# Their size follows that of the results in hand.
HANDLE_LARGE_RESULTS = ("reports", "client-large")
RECYCLED = "reports child"  # each lives for four tasks, and has no trend
LONGEST_DELAY = 10.0  # ten of the watcher's longest pauses


def results_are_right(history):
    for job in history.jobs:
        for task_id, spec in job.tasks.items():
            if not history.runs[task_id]:
                yield f"{task_id} was sent and never ran"
            elif spec.get("fails"):
                yield from _failure(history, task_id, PlannedFailure.__name__, str(spec["number"]))
            else:
                state = "SKIPPED" if spec.get("skips") else "SUCCESS"
                padding = [spec["size"]] if "size" in spec else []
                yield from _success(history, task_id, answer(spec["number"]), state, padding)


def _success(history, task_id, expected, expected_state="SUCCESS", padding=()):
    state, value = history.row(task_id)
    allowed = [[expected, run.mark, *padding] for run in history.runs[task_id]]
    if state != expected_state or value not in allowed:
        yield f"{task_id} should have {expected_state} {expected}, and has {state} {value}"


def _failure(history, task_id, error, detail):
    state, value = history.row(task_id)
    if state != "FAILURE" or value["exc_type"] != error or detail not in str(value["exc_message"]):
        yield f"{task_id} should have failed with {error} of {detail}, and has {state} {value}"


def success_never_changes(history):
    for job in history.jobs:
        for wake in history.wakes[job.name]:
            for task_id, value in _seen(job, wake).items():
                if history.row(task_id) != ("SUCCESS", value):
                    yield f"{task_id} was read as {value}, and ended as {history.row(task_id)}"
    # With no reader at all: a run that began after a SUCCESS was stored cannot be the one kept.
    for task_id, notes in history.done.items():
        first = next((note for note in notes if note.state == "SUCCESS"), None)
        state, value = history.row(task_id)
        was_stored = task_id not in history.handed_over and task_id not in history.requeued
        if first and state == "SUCCESS" and was_stored:
            for run in history.runs[task_id]:
                if run.time > first.time and run.mark in value:
                    yield f"{task_id} stored run {first.mark}, and the later {run.mark} replaced it"


def _seen(job, wake):
    if wake.raised:
        return {}
    if job.kind == "group":
        return dict(zip(job.tasks, [*wake.value, *[None] * len(job.tasks)], strict=False))
    return {job.body or list(job.tasks)[-1]: wake.value}


def chords_end_rightly(history):
    for chord in history.chords:
        runs = history.runs[chord.body]
        if failing := [task_id for task_id, spec in chord.tasks.items() if spec.get("fails")]:
            yield from _failure(history, chord.body, "ChordError", failing[0])
            if runs:
                yield f"{chord.body} ran although {failing[0]} failed"
            continue
        total = sum(answer(spec["number"]) for spec in chord.tasks.values())
        yield from _success(history, chord.body, total)
        header = [history.row(task_id)[1] for task_id in chord.tasks]
        for run in runs:
            if run.values != header:
                yield f"{chord.body} was given {run.values}, and its header has {header}"


def bodies_run_once(history):
    for chord in history.chords:
        runs, explained = len(history.runs[chord.body]), sum(history.repeats(chord))
        if runs > 1 + explained:
            senders = [publish.pid for publish in history.publishes[chord.name]]
            yield f"{chord.body} ran {runs} times, faults explain {explained}; sent by {senders}"


def waiters_wake(history):
    for job in history.jobs:
        if job.kind == "skipping":  # nobody waits for a state that is not final
            continue
        errors = [None]
        if job.kind.startswith("failing"):
            errors = [PlannedFailure.__name__, *(["ChordError"] if job.body else [])]
        if not history.wakes[job.name]:
            yield f"the waiter for {job.name} ({job.kind}) never returned"
        for wake in history.wakes[job.name]:
            who = f"the {wake.waiter} waiter for {job.name} ({job.kind})"
            if (wake.raised and wake.raised[0]) not in errors:
                yield f"{who} got {wake.raised or wake.value}"
            elif (delay := history.delay(job, wake)) > LONGEST_DELAY:
                yield f"{who} woke {delay:.1f} s late"


def errors_have_causes(history):
    for note in history.events["gave up"]:
        is_cut_off = history.cut_off(note, note.start, note.time)
        if not is_cut_off and not history.broker_was_down(note.start, note.time):
            yield f"{note.call} gave up with no outage: {note.error}"
    for note in history.events["complaint"]:
        if not _is_refusal_with_a_cause(history, note):
            yield f"process {note.pid} reported: {note.text}"


def _is_refusal_with_a_cause(history, note):
    """The broker was down, or the result is larger than RabbitMQ allows."""
    if (
        not note.text.startswith("The broker cannot take")
        and "deliver the task again" not in note.text
    ):
        return False
    return history.broker_was_down(note.time, note.time) or any(
        id in note.text for id in history.largest
    )


def expired_rows_go(history):
    for note in history.events["planted"]:
        if left := [task_id for task_id in note.ids if task_id in history.results]:
            yield f"{len(left)} expired rows outlived cleanup, such as {left[0]}"


def no_chord_rows_remain(history):
    for chord_id in history.chord_rows:
        yield f"chord {chord_id} still has rows"


def connections_stay_in_budget(history):
    for who, samples in {**history.gauges, "the server": history.events["census"]}.items():
        if over := [sample for sample in samples if sample.connections > sample.budget]:
            worst = max(over, key=lambda sample: sample.connections)
            yield f"{who} had {worst.connections} connections, and a budget of {worst.budget}"


def resources_stay_flat(history):
    for role in history.gauges.keys() - {RECYCLED}:
        for measure, tolerance in TOLERANCE.items():
            if measure == "memory" and role in HANDLE_LARGE_RESULTS:
                continue
            if not (trend := history.trend(role, measure)):
                yield f"too few samples to judge the {measure} of {role}"
            elif trend[1] > trend[0] + tolerance:
                yield f"the {measure} of {role} grew from {trend[0]:.0f} to {trend[1]:.0f}"


def everything_was_exercised(history):
    """A check with nothing to look at would pass."""
    events, kinds = history.events, {job.kind for job in history.jobs}
    repeated = [job for job in history.jobs if job.kind == "again"]
    seen = {
        **{f"a job of the kind {kind!r}": kind in kinds for kind in history.kinds},
        "a result of the largest size": any(
            wake.value and wake.value[-1] == LARGEST_BYTES for wake in events["woke"]
        ),
        "a workflow resumed": "resumed chord" not in history.kinds
        or any(note.report["sent"] for note in events["resumed"]),
        "a late second delivery": any(
            len(history.done[task_id]) > 1 + spec["retries"]
            for job in repeated
            for task_id, spec in job.tasks.items()
        ),
        "an outcome kept by the broker": history.handed_over
        or not any(each.kind == "shut-down-in-outage" for each in events["outage"]),
        "both sorts of waiter": len({wake.waiter for wake in events["woke"]}) == 2,
        "a chord's body sent and its row deleted": any(
            history.publishes[note.chord] for note in events["delete"]
        ),
        "a cleanup that deleted rows": any(note.deleted for note in events["cleanup"]),
        "a process with a connection": any(gauge.connections for gauge in events["gauge"]),
        "a connection at the server": any(note.connections for note in events["census"]),
        "a listener": any(note.listening != 0 for note in events["census"]),  # None on MariaDB
    }
    yield from (f"the run never saw {what}" for what, happened in seen.items() if not happened)


CHECKS = (
    results_are_right,
    success_never_changes,
    chords_end_rightly,
    bodies_run_once,
    waiters_wake,
    errors_have_causes,
    expired_rows_go,
    no_chord_rows_remain,
    connections_stay_in_budget,
    resources_stay_flat,
    everything_was_exercised,
)


def violations(history):
    """By guarantee, for those that were broken."""
    found = {check.__name__.replace("_", " "): list(check(history)) for check in CHECKS}
    return {name: lines for name, lines in found.items() if lines}
