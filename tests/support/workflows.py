"""Generated workflows, and what can be seen of one that has been sent.

They run on a `Fleet(..., test_tasks="flow_tasks")`. Their failing steps succeed once the fleet's
gate "fixed" is open.
"""

import itertools
from collections import Counter, defaultdict
from typing import NamedTuple

import hypothesis
from celery import chain, chord, group, states
from celery.result import ResultSet
from hypothesis import strategies as st

FAILED, PENDING = "failed", "pending"


class Step(NamedTuple):
    service: str = "a"
    does: str = "return"  # or "fail", or "retry" once
    immutable: bool = False
    ignores_result: bool = False
    has_fixed_id: bool = False
    errback: str | None = None
    replacement: object = None


class Chain(NamedTuple):
    steps: list


class Group(NamedTuple):
    members: list


class Chord(NamedTuple):
    header: list
    body: object
    is_generator: bool = False


def _one_in(many):
    return st.sampled_from([False] * (many - 1) + [True])


def workflows(ignored_results=True):
    """A strategy for nested chains, groups and chords."""

    def steps(replacements):
        return st.builds(
            Step,
            service=st.sampled_from("ab"),
            does=st.sampled_from(["return"] * 10 + ["retry", "fail"]),
            immutable=_one_in(4),
            ignores_result=_one_in(10) if ignored_results else st.just(False),
            has_fixed_id=_one_in(6),
            errback=st.sampled_from([None] * 4 + ["inline_errback", "sent_errback"]),
            replacement=replacements,
        )

    def composites(parts):
        header = st.lists(parts, min_size=1, max_size=3)
        several = st.lists(parts, min_size=2, max_size=3)
        return st.one_of(
            st.builds(Chord, header, plain, _one_in(4)),
            st.builds(Chord, header, parts, _one_in(4)),
            st.builds(Chain, several),
            st.builds(Group, several),
        )

    def nested(depth):
        return st.one_of(step, composites(nested(depth - 1))) if depth else step

    plain = steps(st.none())
    # Celery gives a replacement the id of what it replaces, and cannot send a generator in one.
    replacement = plain.map(lambda each: each._replace(has_fixed_id=False))
    pair = st.lists(replacement, min_size=2, max_size=2)
    replacements = st.one_of(
        replacement,
        st.builds(Group, pair),
        st.builds(Chain, pair),
        st.builds(Chord, pair, replacement),
    )
    step = _one_in(8).flatmap(lambda is_replaced: steps(replacements) if is_replaced else plain)
    return st.one_of(composites(nested(0)), composites(nested(1)), composites(nested(2)))


def examples(strategy, count, seed):
    """The same `count` for the same seed. They are drawn at once, to share their workers."""
    drawn = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=5 * count + 10,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
        database=None,
        deadline=None,
    )
    @hypothesis.given(strategy)
    def collect(example):
        drawn.append(example)

    collect()
    # The first are the simplest, and neighbours are often variations of each other.
    distinct = list({repr(each): each for each in drawn}.values())
    return distinct[:: -max(len(distinct) // count, 1)][:count]


def build(app, workflow, name):
    """The canvas. Its steps are numbered in order, and note `name` and their number as they run."""
    numbers = itertools.count()

    def signature(node):
        if isinstance(node, Chain):
            return chain(*map(signature, node.steps), app=app)
        if isinstance(node, Group):
            return group(list(map(signature, node.members)), app=app)
        if isinstance(node, Chord):
            header = list(map(signature, node.header))
            header = (each for each in header) if node.is_generator else header
            return chord(header, signature(node.body), app=app)
        labels = {"flow": name, "number": next(numbers)}
        kwargs = {**labels, "does": node.does}
        if node.replacement:
            kwargs["replacement"] = signature(node.replacement)
        task = f"{node.service}.{'quiet' if node.ignores_result else 'step'}"
        made = app.signature(task, kwargs=kwargs, immutable=node.immutable)
        if node.has_fixed_id:
            made.set(task_id=f"{name} step {labels['number']}")
        if node.errback:
            is_sent = node.errback == "sent_errback"
            made.link_error(app.signature(node.errback, kwargs=labels, immutable=is_sent))
        return made

    return signature(workflow)


class Observed(NamedTuple):
    outcomes: list  # of each last task: its value, FAILED or PENDING
    runs: Counter  # by step
    errbacks: Counter  # by step
    met_unregistered_task: bool


def last_tasks(result):
    if isinstance(result, ResultSet):
        return [task for member in result.results for task in last_tasks(member)]
    return [result]


def observe(fleet, results):
    """By name. It does not wait, since `get()` on Redis can overrun its timeout."""
    runs, errbacks = defaultdict(Counter), defaultdict(Counter)
    for label, counters in (("ran", runs), ("errback", errbacks)):
        for name, number in fleet.noted(label):
            counters[name][number] += 1
    unregistered = set(fleet.noted("unregistered"))

    def outcome(task):
        meta = fleet.app.backend.get_task_meta(task.id)
        if meta["status"] == states.SUCCESS:
            return meta["result"]
        return FAILED if meta["status"] in states.READY_STATES else PENDING

    return {
        name: Observed(
            list(map(outcome, last_tasks(result))), runs[name], errbacks[name], name in unregistered
        )
        for name, result in results.items()
    }
