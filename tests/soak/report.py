"""A run's violations and figures, as text."""

from collections import Counter

from .checks import TOLERANCE

_EXAMPLES = 3


def print_violations(found):
    for guarantee, lines in found.items():
        print(f"VIOLATED: {guarantee} ({len(lines)})")
        for line in lines[:_EXAMPLES]:
            print(f"  {line}")


def print_figures(history):
    events = history.events
    repeats = [history.repeats(chord) for chord in history.chords]
    delays = [history.delay(job, wake) for job in history.jobs for wake in history.wakes[job.name]]
    longest = max((wake.time - wake.start for wake in events["woke"]), default=0)
    figures = {
        "tasks": f"{len(events['ran'])} executions of {len({run.id for run in events['ran']})} ids",
        "jobs": _tally(job.kind for job in history.jobs),
        "chords": len(history.chords),
        "waits": _tally(wake.waiter for wake in events["woke"]),
        "longest wait": f"{longest:.1f} s",
        "slowest waking": f"{max(delays, default=0):.1f} s after the result, outages apart",
        "faults": _tally(fault.kind for fault in events["outage"] + events["kill"]),
        "kept by the broker": f"{len(events['handed over'])} outcomes",
        "resumed": f"{len({note.name for note in events['resumed']})} workflows",
        "calls tried again": _tally(note.call for note in events["gave up"]),
        "duplicate bodies": f"{sum(window for window, _ in repeats)} explained by the window, "
        f"{sum(killed for _, killed in repeats)} by a killed child or a restarted broker",
        "cleanup": f"{sum(note.deleted for note in events['cleanup'])} rows "
        f"in {len(events['cleanup'])} calls",
        "server connections": f"peak {_peak(events['census'])}",
    }
    for name, figure in figures.items():
        print(f"{name:20}{figure}")
    headings = (f"{measure} (+{allowed} allowed)" for measure, allowed in TOLERANCE.items())
    _row("process", "peak connections", *headings)
    for role, samples in sorted(history.gauges.items()):
        _row(role, _peak(samples), _trend(history, role, "memory", " MiB"), _trend(history, role))


def _row(*cells):
    print("{:20}{:20}{:24}{}".format(*cells))


def _tally(names):
    counts = Counter(names)
    detail = ", ".join(f"{name} {count}" for name, count in sorted(counts.items()))
    return f"{counts.total()} ({detail})" if counts else "0"


def _peak(samples):
    peak = max(samples, key=lambda sample: sample.connections, default=None)
    return f"{peak.connections} of {peak.budget}" if peak else "unknown"


def _trend(history, role, measure="threads", unit=""):
    trend = history.trend(role, measure)
    return f"{trend[0]:.0f} -> {trend[1]:.0f}{unit}" if trend else "unknown"
