"""Group commit on the client: concurrent writes share one connection, round trip and commit."""

import contextlib
import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..errors import describe
from ..runtime import BackgroundLoop, Deadline
from ..runtime.clock import DEADLINE
from ..runtime.threads import Wakeup, wait_within

logger = logging.getLogger(__name__)

T = TypeVar("T")

# Each write holds an advisory lock, and the server allows about this many for a connection.
_MAX_BATCH_SIZE = 64
# A write that has waited this long to be sent leaves the queue, and is run on its own.
_QUEUE_SECONDS = 1.0


@dataclass(eq=False)
class _Write(Generic[T]):
    """One caller's parameters, and its result once the batch has been committed."""

    parameters: Mapping[str, object]
    done: Wakeup = field(default_factory=Wakeup)
    result: T | None = None


class WriteBatcher(Generic[T]):
    """Gathers the writes that would otherwise queue for a connection, and runs them together.

    If a batch fails, each caller runs its write alone, and so meets only its own error.
    """

    def __init__(self, run_all: Callable[[Sequence[Mapping[str, object]]], Sequence[T]]) -> None:
        self._run_all = run_all
        self._queue: deque[_Write[T]] = deque()
        self._thread = BackgroundLoop("batcher", self._step)

    def submit(self, parameters: Mapping[str, object]) -> T | None:
        """The result, once it is committed. None if the caller should run the write itself."""
        write = _Write[T](parameters)
        try:
            self._queue.append(write)
            if self._thread.start() and write.done.wait(_QUEUE_SECONDS):
                return write.result
        finally:
            was_sent = write.result is not None or not self._withdraw(write)
        if was_sent:
            wait_within(write.done, DEADLINE.get() or Deadline(float("inf")))
        return write.result

    def _withdraw(self, write: _Write[T]) -> bool:
        try:
            self._queue.remove(write)
        except ValueError:
            return False
        return True

    def _step(self) -> float | None:
        batch: list[_Write[T]] = []
        with contextlib.suppress(IndexError):
            while len(batch) < _MAX_BATCH_SIZE:
                batch.append(self._queue.popleft())
        if not batch:
            return None
        try:
            results = self._run_all([write.parameters for write in batch])
            for write, result in zip(batch, results, strict=True):
                write.result = result
        except Exception as error:  # the driver's own
            logger.debug("%d writes go on separately: %s", len(batch), describe(error))
        for write in batch:
            write.done.set()
        return 0
