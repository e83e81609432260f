"""Opening a chord, and Celery's polling task for one that no worker of ours may ever see."""

import json
from collections.abc import Callable, Sequence
from functools import partial

from celery.canvas import Signature
from celery.exceptions import ChordError
from celery.result import ResultBase
from celery.utils.functional import _regen

from ..db import Retrier, Retry
from ..encoding import checked_key
from ..runtime import Role, role
from .bodies import Bodies
from .generators import Unrolling
from .headers import POLLED, UNROLLING, Node, node_id, task_nodes, task_signatures
from .presence import Presence
from .store import Chord, ChordStore

FIRST_LOOK = 1.0  # seconds from a chord's start to its first sweep


class Opening:
    def __init__(
        self, rows: ChordStore, bodies: Bodies, presence: Presence, retrier: Retrier
    ) -> None:
        self._rows = rows
        self._bodies = bodies
        self._presence = presence
        self._retrier = retrier

    def open(
        self,
        chord_id: str,
        results: Sequence[ResultBase],
        body: Signature,
        send_polling_task: Callable[[Sequence[ResultBase]], object],
    ) -> None:
        rows, retry = self._rows, partial(self._retrier.run, policy=Retry.BY_ROLE)
        is_generator = isinstance(results, _regen)
        # All the workers may still be on db+. Until one of ours has received the polling task,
        # nothing else may end the chord.
        is_polled = role() is Role.CLIENT and not retry(self._presence.has_worker)
        header = [] if is_generator else [result.as_tuple() for result in results]
        members = [checked_key(node_id(leaf)) for leaf in task_nodes(header)]
        members += [UNROLLING] * is_generator + [POLLED] * is_polled
        content_type, payload = self._bodies.encode(body)
        chord: Chord = {
            "chord_id": checked_key(chord_id),
            "header": _encoded(header),
            "body": payload,
            "body_task": self._name(body),
            "content_type": content_type,
        }
        if not retry(partial(rows.open, chord, members, FIRST_LOOK)):
            is_polled = retry(partial(rows.has_member, chord_id, POLLED))
        # With some tasks sent, giving up early would strand them.
        insist = partial(self._retrier.run, policy=Retry.OUTAGE)

        def enrol(task_ids: list[str]) -> None:
            if keys := [checked_key(each) for each in task_ids]:
                insist(partial(rows.add, chord_id, keys, after_header=False))

        def seal(results: Sequence[ResultBase]) -> None:
            if is_generator:
                whole = _encoded([result.as_tuple() for result in results])
                insist(partial(rows.change, chord_id, header=whole))
                insist(partial(rows.remove, chord_id, UNROLLING))
            if is_polled:
                send_polling_task(results)

        if is_generator:
            Unrolling(chord_id, results, enrol, seal)
        else:
            seal(results)

    def add(self, chord_id: str, task_ids: list[str]) -> None:
        retry, keys = (
            partial(self._retrier.run, policy=Retry.BY_ROLE),
            [checked_key(each) for each in task_ids],
        )
        if retry(partial(self._rows.chord, chord_id)) is None:
            raise ChordError(
                f"Cannot add to chord {chord_id}: it has ended, or was begun through db+."
            )
        retry(partial(self._rows.add, chord_id, keys, after_header=True))

    def take_over(self, chord_id: str, body: Signature) -> None:
        """From the polling task. Our spelling of the broker's address may not be the client's."""
        self._rows.change(chord_id, body_task=self._name(body))
        self._rows.remove(chord_id, POLLED)

    def _name(self, body: Signature) -> str:
        return self._presence.marked(next(task_signatures(body), body)["task"])


def _encoded(header: list[Node]) -> bytes:
    return json.dumps(header, default=str).encode()
