"""How the last hour, day or week went, and which tasks have not finished."""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from celery import states

from ..models import utcnow
from ..results.sums import Failures, Runs, Totals
from ..services import Services
from .access import search_of, sums_of

# The length of a period, and how many there are.
WINDOWS = {
    "hour": (timedelta(minutes=1), 60),
    "day": (timedelta(minutes=30), 48),
    "week": (timedelta(hours=4), 42),
}
_LISTED_ROWS = 8
_MAX_FAILURE_BYTES = 16_384
# An app can make up any number of states, and each takes a query to find.
_MAX_STATES = 30
_EPOCH = datetime(1970, 1, 1)


class Period(NamedTuple):
    """The outcomes behind one bar of the chart."""

    start: datetime
    end: datetime | None  # None while it is under way
    successes: int
    failures: int


@dataclass(frozen=True)
class Overview:
    """The outcomes of one window, as they were stored at `as_of`."""

    as_of: datetime
    periods: list[Period]
    commonest: list[Failures]
    slowest: list[tuple[str, Runs]]  # by task name, of the successful runs

    @property
    def since(self) -> datetime:
        return self.periods[0].start

    @property
    def successes(self) -> int:
        return sum(period.successes for period in self.periods)

    @property
    def failures(self) -> int:
        return sum(period.failures for period in self.periods)


@dataclass(frozen=True)
class Unfinished:
    """The tasks of any age in RETRY, in STARTED or in a custom state, the largest groups first."""

    totals: Totals
    retrying: list[Failures]
    running: list[tuple[tuple[str | None, str | None], int]]  # by task name and state


def count_window(services: Services, window: str) -> Overview:
    as_of, sums = utcnow(), sums_of(services)
    length, count = WINDOWS[window]
    current = _EPOCH + (as_of - _EPOCH) // length * length
    starts = [current - length * back for back in reversed(range(count))]
    totals = sums.totals((states.SUCCESS, states.FAILURE), starts)

    tasks: Counter[tuple[int, str | None]] = Counter()
    runs_by_name: dict[str, Runs] = defaultdict(Runs)
    for key, runs in totals.items():
        tasks[key.period, key.state] += runs.tasks
        if key.state == states.SUCCESS and key.name and runs.timed:
            runs_by_name[key.name] += runs
    periods = [
        Period(start, end, tasks[index, states.SUCCESS], tasks[index, states.FAILURE])
        for index, (start, end) in enumerate(itertools.zip_longest(starts, starts[1:]))
    ]
    commonest = sums.failures(totals, since=starts[0], largest=_MAX_FAILURE_BYTES)
    slowest = sorted(runs_by_name.items(), key=lambda item: -item[1].mean_seconds)
    return Overview(as_of, periods, commonest[:_LISTED_ROWS], slowest[:_LISTED_ROWS])


def count_unfinished(services: Services) -> Unfinished:
    in_use = set(itertools.islice(search_of(services).states(), _MAX_STATES))
    custom, sums = in_use - states.ALL_STATES, sums_of(services)
    totals = sums.totals({states.RETRY, states.STARTED, *custom})
    running: Counter[tuple[str | None, str | None]] = Counter()
    for key, runs in totals.items():
        if key.state != states.RETRY:
            running[key.name, key.state] += runs.tasks
    retrying = sums.failures(totals, states.RETRY, largest=_MAX_FAILURE_BYTES)
    return Unfinished(totals, retrying, running.most_common())
