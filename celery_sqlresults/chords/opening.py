"""Opening a chord: its rows, and Celery's polling task where workers on db+ may need it."""

import functools
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from weakref import WeakValueDictionary

from celery import Celery
from celery.canvas import Signature
from celery.exceptions import ChordError
from celery.result import AsyncResult, ResultBase, ResultSet

from ..db import Retrier, Retry
from ..encoding import checked_key
from ..results import Hooks
from ..runtime import celery_internals
from ..waiting.joining import leaves
from .bodies import Bodies
from .headers import POLLED, UNROLLING, Node, node_id, task_nodes
from .rollout import HAS_ROWS, POLLING_TASK, Rollout, has_own_polling_task
from .store import Chord, ChordStore

logger = logging.getLogger(__name__)

FIRST_SWEEP_SECONDS = 1.0  # from a chord's start

_generators: "WeakValueDictionary[str, GeneratorHeader]" = WeakValueDictionary()


class Opening:
    """Writes a new chord's rows, and adds members to an open one."""

    def __init__(
        self,
        app: Celery,
        rows: ChordStore,
        bodies: Bodies,
        rollout: Rollout,
        retrier: Retrier,
        hooks: Hooks,
    ) -> None:
        self._app = app
        self._rows = rows
        self._bodies = bodies
        self._rollout = rollout
        self._retrier = retrier
        self._hooks = hooks

    def open(
        self,
        chord_id: str,
        results: Sequence[ResultBase],
        body: Signature,
        polling_options: Mapping[str, object],
    ) -> None:
        def send_polling_task(header: Sequence[ResultBase], **overrides: object) -> None:
            group = self._app.GroupResult(chord_id, header)
            self._hooks.send_polling_task(group, body, **{**polling_options, **overrides})

        if has_own_polling_task(self._app):
            send_polling_task(results)
            return
        limits = polling_options.get("max_retries"), self._app.tasks[POLLING_TASK].max_retries
        if limits != (None, None):
            _warn_of_max_retries()
        is_generator = celery_internals.is_generator(results)
        is_polled = self._insert(chord_id, None if is_generator else results, body)
        # With some of a generator's tasks sent, giving up early would strand them.
        retry = partial(self._retrier.run, policy=Retry.OUTAGE)

        def add_members(task_ids: list[str]) -> None:
            if keys := [checked_key(each) for each in task_ids]:
                retry(partial(self._rows.add, chord_id, keys, after_header=False))

        def complete(header: Sequence[ResultBase]) -> None:
            if is_generator:
                nodes = _encoded([result.as_tuple() for result in header])
                retry(partial(self._rows.change, chord_id, header=nodes))
                retry(partial(self._rows.remove, chord_id, UNROLLING))
            if is_polled:
                send_polling_task(header, countdown=None, **{HAS_ROWS: True})

        if is_generator:
            GeneratorHeader(chord_id, results, add_members, complete)
        else:
            complete(results)

    def _insert(self, chord_id: str, results: Sequence[ResultBase] | None, body: Signature) -> bool:
        """Returns whether the chord is polled. A generator's `results` are not known yet."""
        retry = partial(self._retrier.run, policy=Retry.BY_ROLE)
        header = [result.as_tuple() for result in results or ()]
        members = [checked_key(node_id(node)) for node in task_nodes(header)]
        if results is None:
            members.append(UNROLLING)
        if is_polled := retry(self._rollout.needs_polling):
            members.append(POLLED)
        chord: Chord = self._bodies.columns(body)
        chord |= {"chord_id": checked_key(chord_id), "header": _encoded(header)}
        if retry(partial(self._rows.open, chord, members, FIRST_SWEEP_SECONDS)):
            return is_polled
        return retry(partial(self._rows.has_member, chord_id, POLLED))

    def add(self, chord_id: str, task_ids: list[str]) -> None:
        retry = partial(self._retrier.run, policy=Retry.BY_ROLE)
        keys = [checked_key(each) for each in task_ids]
        if retry(partial(self._rows.chord, chord_id)) is None:
            raise ChordError(
                f"Cannot add to chord {chord_id}: it has ended, or only a polling task knows it."
            )
        retry(partial(self._rows.add, chord_id, keys, after_header=True))


class GeneratorHeader:
    """Follows a header that is a generator, which Celery sends while it unrolls it.

    Its results come as a generator too, and have the tasks' ids only if each is drawn before its
    task is sent. Drawing them all at once would hold the first task back, so it draws one ahead.
    """

    def __init__(
        self,
        chord_id: str,
        results: Iterable[ResultBase],
        add_members: Callable[[list[str]], None],
        complete: Callable[[list[AsyncResult]], None],
    ) -> None:
        self._results: Iterator[ResultBase] = iter(results)
        self._add_members = add_members
        self._complete = complete
        self._header: list[AsyncResult] = []
        self._next_id: str | None = None
        _generators[chord_id] = self
        vars(results)["_sqlresults"] = self  # so that it lives as long as they do
        self._draw()

    def _draw(self, everything: bool = False) -> None:
        self._next_id = None
        drawn = []
        for result in self._results:
            drawn += _flat(result)
            # We hear that a task of this backend has been sent, but not that a group has.
            if isinstance(result, ResultSet) or not hasattr(result.backend, "services"):
                everything = True
            if not everything:
                self._next_id = result.id
                break
        self._add_members([each.id for each in drawn])
        self._header += drawn

    @staticmethod
    def task_sent(task_id: str) -> None:
        """Celery has sent a task of some group."""
        for header in list(_generators.values()) if _generators else ():
            if header._next_id == task_id:
                header._draw()

    @staticmethod
    def exhausted(chord_id: str) -> None:
        """Celery is about to send the last task of this chord's header."""
        if header := _generators.pop(chord_id, None):
            header._draw(everything=True)
            header._complete(header._header)


def _flat(result: ResultBase) -> list[AsyncResult]:
    tasks = list(leaves(result))
    for task in tasks if isinstance(result, ResultSet) else ():
        task.parent = task.parent or result.parent
    return tasks


def _encoded(header: list[Node]) -> bytes:
    return json.dumps(header, default=str).encode()


@functools.cache  # so that it warns once
def _warn_of_max_retries() -> None:
    logger.warning(
        "A chord's max_retries has no effect: its members are counted, not polled for, so it sets "
        "no deadline as it does on db+. Give the members `expires` or a time limit instead."
    )
