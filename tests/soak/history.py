"""The ledger's entries, arranged for the questions that the checks ask."""

import re
from statistics import median

from .jobs import LARGEST_BYTES
from .ledger import index

# After a server answers again, PgBouncer takes up to a second more, and a retry has its back-off.
AFTERMATH = 3.0
LEASE = 10.0
_REQUEUED = re.compile(r"task (\S+) is lost, so the broker will deliver")
RECONNECTING = 10.0  # for Celery's workers to notice that the broker is back


class History:
    def __init__(self, events, results, chord_rows, kinds):
        self.events, self.results, self.chord_rows = events, results, chord_rows
        self.kinds = kinds  # of the jobs that were to be sent
        self.jobs = events["job"]
        self.chords = [job for job in self.jobs if job.body]
        self.runs = index(events["ran"], "id")
        self.done = index(events["done"], "id")
        self.wakes = index(events["woke"], "name")
        self.publishes = index(events["publish"], "chord")
        self.gauges = index(events["gauge"], "role")
        self.handed_over = {note.id for note in events["handed over"]}
        self.largest = {
            task_id: job
            for job in self.jobs
            for task_id, spec in job.tasks.items()
            if spec.get("size") == LARGEST_BYTES
        }
        # Neither the database nor the broker took their outcome, and so they ran again.
        self.requeued = {
            found[1] for note in events["complaint"] if (found := _REQUEUED.search(note.text))
        }
        self._deletes = index(events["delete"], "chord")
        self._kills = index(events["kill"], "victim")
        self._runs_by_pid = index(events["ran"], "pid")

    def row(self, task_id):
        """A task's state and value at the end."""
        return self.results.get(task_id, ("no row", None))

    def cut_off(self, entry, start, end, of="of_database"):
        """For how long, between these times, an outage touched the process that made the entry.

        With `of=None` every fault counts, also those that only slow things down.
        """
        return sum(
            max(0, min(end, outage.time + AFTERMATH) - max(start, outage.start))
            for outage in self.events["outage"]
            if entry.group in outage.groups and (of is None or getattr(outage, of))
        )

    def broker_was_down(self, start, end):
        return any(
            outage.of_broker and outage.start < end and start < outage.time + RECONNECTING
            for outage in self.events["outage"]
        )

    def was_interrupted(self, publish):
        """Whether a fault hit a body's sender before it had deleted the chord's row."""
        deletes = (d.time for d in self._deletes[publish.chord] if d.pid == publish.pid)
        # Without a limit, a row that was never deleted would let any later fault be the excuse.
        end = next((time for time in deletes if time > publish.time), publish.time + LEASE)
        killed = any(publish.time <= k.time and k.start <= end for k in self._kills[publish.pid])
        return killed or self.cut_off(publish, publish.time, end) > 0

    def was_killed(self, run):
        """Whether a child was killed before it went on from this run to another."""
        return any(
            run.time <= kill.time
            and not any(run.time < other.time < kill.start for other in self._runs_by_pid[run.pid])
            for kill in self._kills[run.pid]
        )

    def repeats(self, chord):
        """How many of a body's extra runs are due to the window, and how many to redelivery."""
        runs, publishes = self.runs[chord.body], self.publishes[chord.name]
        extra = max(0, len(runs) - 1)
        window = min(extra, sum(map(self.was_interrupted, publishes[:-1])))
        if runs and self.broker_was_down(chord.time, runs[0].time + LEASE):
            return window, extra - window  # the chord was sent again, or the body redelivered
        return window, min(extra - window, sum(map(self.was_killed, runs)))

    def delay(self, job, wake):
        """Seconds from a job's last outcome to its waiter's waking, less outages."""
        if self.largest.keys() & job.tasks.keys():
            return 0  # its waking cannot be told from its download, which may take longer
        needed = [job.body] if job.body and job.kind != "failing chord" else job.tasks
        stored = [
            [d.time for d in self.done[task_id] if d.time < wake.time and d.state != "RETRY"]
            for task_id in needed
        ]
        if not all(stored):  # the waiter was quicker than the note, or the writer was killed
            return 0
        since = max(wake.start, *map(max, stored))
        if self.handed_over.intersection(needed):
            since = max([since, *self._largest_arrivals(queued_by=since)])
        return max(0, wake.time - since - self.cut_off(wake, since, wake.time, of=None))

    def _largest_arrivals(self, queued_by):
        """When the largest results that the broker kept were read. Others wait behind them."""
        for note in self.events["handed over"]:
            if note.id in self.largest and note.time <= queued_by:
                yield from (wake.time for wake in self.wakes[self.largest[note.id].name])

    def trend(self, role, measure):
        """The peak of the first 40% of the tasks, and the median of the last 25%."""
        samples, first = self.gauges[role], self.events["gauge"][0].progress
        total = self.events["gauge"][-1].progress - first
        early = [getattr(s, measure) for s in samples if s.progress - first <= total * 0.4]
        late = [getattr(s, measure) for s in samples if s.progress - first >= total * 0.75]
        return (max(early), median(late)) if early and late else None
