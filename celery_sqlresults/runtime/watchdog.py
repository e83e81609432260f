"""Calls a function when a deadline passes, while the thread that set it is blocked."""

from collections.abc import Callable
from dataclasses import dataclass

from . import threads
from .background import BackgroundLoop
from .clock import Deadline, now

_TICK_SECONDS = 0.1
# The thread outlives its last alarm by this long, so that a busy process need not restart it.
_LINGER_SECONDS = 2.0


@dataclass(eq=False, slots=True)
class Alarm:
    """A function to call at a deadline."""

    deadline: Deadline
    action: Callable[[], object]


class Watchdog:
    """One thread that polls all alarms, so that setting one costs only a dictionary entry."""

    def __init__(self) -> None:
        self._alarms: dict[Alarm, bool] = {}
        self._runs_until = 0.0
        self._thread = BackgroundLoop("watchdog", self._step)

    def call_at(self, deadline: Deadline, action: Callable[[], object]) -> Alarm:
        """`action` gets a thread of its own, and so may block."""
        alarm = Alarm(deadline, action)
        self._alarms[alarm] = True
        if (moment := now()) > self._runs_until - _LINGER_SECONDS / 2:
            self._runs_until = moment + _LINGER_SECONDS
            self._thread.start()
        return alarm

    def cancel(self, alarm: Alarm) -> None:
        self._alarms.pop(alarm, None)

    def close(self) -> None:
        if not self._alarms:
            self._runs_until = 0
            self._thread.stop()

    def _step(self) -> float | None:
        for alarm in list(self._alarms):
            if not alarm.deadline.left() and self._alarms.pop(alarm, False):
                threads.start("alarm", alarm.action)
        return _TICK_SECONDS if self._alarms or now() < self._runs_until else None
