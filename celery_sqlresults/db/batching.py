"""Writes that would queue for a connection share one, with one round trip and one commit."""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..errors import describe
from ..runtime import BackgroundLoop, Deadline
from ..runtime.clock import DEADLINE
from ..runtime.threads import Wakeup

logger = logging.getLogger(__name__)

T = TypeVar("T")

_MOST = 64  # each write holds a lock, and the server allows about so many a connection
_PATIENCE, _LONGEST_WAIT = 1.0, 5.0  # seconds, for one convoy and for a place in one


@dataclass(eq=False)
class _Rider(Generic[T]):
    parameters: Mapping[str, object]
    done: Wakeup = field(default_factory=Wakeup)
    answer: T | None = None


class WriteBatcher(Generic[T]):
    """Only a shortcut. If it fails or stalls each goes alone, and meets only its own error."""

    def __init__(self, run_all: Callable[[Sequence[Mapping[str, object]]], Sequence[T]]) -> None:
        self._run_all = run_all
        self._waiting: deque[_Rider[T]] = deque()
        self._thread = BackgroundLoop("convoy", self._step)

    def submit(self, parameters: Mapping[str, object]) -> T | None:
        """The answer, once it is committed. None if the caller should run the statement itself."""
        rider, deadline = _Rider[T](parameters), DEADLINE.get()
        try:
            self._waiting.append(rider)
            if self._thread.start():
                rider.done.wait(min(deadline.left() if deadline else math.inf, _LONGEST_WAIT))
        finally:
            if rider.answer is None:
                with contextlib.suppress(ValueError):
                    self._waiting.remove(rider)
        return rider.answer

    def _step(self) -> float | None:
        riders: list[_Rider[T]] = []
        with contextlib.suppress(IndexError):
            while len(riders) < _MOST:
                riders.append(self._waiting.popleft())
        if not riders:
            return None
        try:
            answers = Deadline(_PATIENCE).run(lambda: self._run_all([r.parameters for r in riders]))
            for rider, answer in zip(riders, answers, strict=True):
                rider.answer = answer
        except Exception as error:
            logger.debug("%d writes go on separately: %s", len(riders), describe(error))
        for rider in riders:
            rider.done.set()
        return 0
