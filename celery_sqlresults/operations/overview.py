"""How the last hour, day or week went."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from celery import states

from ..results.sums import Runs, Sums
from ..services import Services
from .access import readable, search_of
from .tally import Tally, periods

# The length of a period, and how many there are.
WINDOWS = {
    "hour": (timedelta(minutes=1), 60),
    "day": (timedelta(minutes=30), 48),
    "week": (timedelta(hours=4), 42),
}
_TOP = 8


class Period(NamedTuple):
    start: datetime
    end: datetime | None  # None while it is under way
    is_counted: bool
    successes: int
    failures: int


@dataclass(frozen=True)
class Overview:
    """Every figure is of all the rows from `since` on, which may be less than the window."""

    periods: list[Period]
    since: datetime | None  # None if not even the newest period is counted yet
    as_of: datetime
    commonest: list[tuple[tuple[str | None, str | None], int]]  # by task and exception
    slowest: list[tuple[str, Runs]]  # of the successful runs

    @property
    def is_whole(self) -> bool:
        return self.periods[0].is_counted

    @property
    def successes(self) -> int:
        return sum(each.successes for each in self.periods)

    @property
    def failures(self) -> int:
        return sum(each.failures for each in self.periods)


class Overviews:
    """Remembers what it has counted, so keep it."""

    def __init__(self) -> None:
        self._tallies = {name: (Tally(states.FAILURE), Tally(states.SUCCESS)) for name in WINDOWS}

    def of(self, services: Services, window: str, deadline: float) -> Overview | None:
        """What can be counted by `deadline`. None if a big table lacks the index for it."""
        sums = Sums(readable(services), search_of(services))
        if not sums.is_affordable():
            return None
        starts, (failures, successes) = periods(*WINDOWS[window]), self._tallies[window]
        failed = failures.count(sums, starts, (time.monotonic() + deadline) / 2)
        succeeded = successes.count(sums, starts, deadline)
        reached = max(failed.since or starts[0], succeeded.since or starts[0])
        counted = {start for start in starts if start >= reached}

        good: Counter[datetime] = Counter()
        by_name: dict[str, Runs] = defaultdict(Runs)
        for cell, runs in succeeded.cells.items():
            if cell.period in counted:
                good[cell.period] += runs.tasks
                if cell.name and runs.timed:
                    by_name[cell.name] += runs
        bad: Counter[datetime] = Counter()
        by_cause: Counter[tuple[str | None, str | None]] = Counter()
        for cell, runs in failed.cells.items():
            if cell.period in counted:
                bad[cell.period] += runs.tasks
                by_cause[cell.name, cell.error] += runs.tasks

        return Overview(
            periods=[
                Period(start, end, start in counted, good[start], bad[start])
                for start, end in zip(starts, [*starts[1:], None], strict=True)
            ],
            since=min(counted, default=None),
            as_of=min(failed.as_of, succeeded.as_of),
            commonest=by_cause.most_common(_TOP),
            slowest=sorted(by_name.items(), key=lambda each: -each[1].mean)[:_TOP],
        )
