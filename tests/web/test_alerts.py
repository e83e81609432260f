"""The manual's alert rules, evaluated by Prometheus's own promtool."""

import json
import os
import re
import shutil
import subprocess
from datetime import timedelta

import pytest

from celery_sqlresults.models import utcnow

from ..support.databases import require
from ..support.fleet import ROOT
from .support import Visitor, copy_row, store

HOUR, DAY = 60, 24 * 60  # every time here is in minutes, with a scrape each minute
RULES = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/how-to/web.md").read_text(), re.DOTALL)[1]
BILL = {"task": "bill"}


def recent(state, per_minute):
    """The gauge, for outcomes that are stored at the rate `per_minute(minute)`."""
    name = f'recent_tasks{{task="bill", state="{state}"}}'
    return {name: lambda now: sum(per_minute(minute) for minute in range(max(now - 4, 0), now + 1))}


def outcomes(successes, failures):
    return recent("SUCCESS", successes) | recent("FAILURE", failures)


def retrying(count):
    return {'unfinished_tasks{task="bill", state="RETRY"}': count}


def hourly(minute):
    return minute % HOUR == 0


def expiring(cleanups):
    """Ten rows expire each minute, and a cleanup leaves those that expire while it runs."""

    def waiting(now, older_than):
        last = max((each for each in cleanups if each <= now), default=0)
        return max(10 * (now - last + 2 - older_than), 0)

    return {
        "expired_rows": lambda now: waiting(now, 0),
        "overdue_rows": lambda now: waiting(now, DAY),
    }


# The alert, its labels, the gauges over time, and when it must fire and must not.
CASES = {
    "database goes down": (
        "ResultDatabaseDown",
        {},
        {"up": lambda now: not (now == 3 or 10 <= now < 20)},
        [12, 19],
        [3, 4, 11, 20],
    ),
    "hourly task always fails": (
        "TaskFailing",
        BILL,
        outcomes(lambda _: 0, hourly),
        range(10, 4 * HOUR, 10),
        [],
    ),
    "hourly task fails twice and recovers": (
        "TaskFailing",
        BILL,
        outcomes(lambda now: now in (0, 60, 240, 300), lambda now: now in (120, 180)),
        [135, 170, 200, 230],
        [30, 110, 250, 310],
    ),
    "busy task begins to fail": (
        "TaskFailing",
        BILL,
        outcomes(lambda _: 80, lambda now: 20 * (120 <= now < 140)),
        [135],
        [119, 125, 150],
    ),
    "busy task fails now and then": (
        "TaskFailing",
        BILL,
        outcomes(lambda _: 95, lambda now: 100 if now == 90 else 5),
        [],
        range(0, 3 * HOUR, 5),
    ),
    "task retries and never succeeds": (
        "TaskOnlyRetrying",
        BILL,
        retrying(lambda now: 17 * (now % 7 > 0 and now < 90)) | recent("SUCCESS", lambda _: 0),
        [35, 42, 89],
        [20, 100],
    ),
    "busy task retries and succeeds": (
        "TaskOnlyRetrying",
        BILL,
        retrying(lambda _: 3) | recent("SUCCESS", lambda _: 50),
        [],
        [35, 120],
    ),
    "chord stays open": (
        "ChordStuck",
        {},
        {"oldest_chord_age_seconds": lambda now: 60 * now * (now < 90)},
        [61, 89],
        [59, 90],
    ),
    "daily cleanup under steady traffic": (
        "CleanupNotRunning",
        {},
        expiring([DAY, 2 * DAY + 30, 3 * DAY]),
        [],
        [*range(0, 3 * DAY, HOUR), 2 * DAY + 31, 3 * DAY + 1],
    ),
    "cleanup stops and comes back": (
        "CleanupNotRunning",
        {},
        expiring([DAY, 3 * DAY]),
        [2 * DAY + 8 * HOUR, 3 * DAY - 1],
        [2 * DAY + HOUR, 3 * DAY + 1],
    ),
    "ids run out": (
        "IdsRunningOut",
        {"table": "celery_taskmeta"},
        {'ids_left_ratio{table="celery_taskmeta"}': lambda now: 1 - now / 100},
        [76],
        [74],
    ),
}


@pytest.fixture
def check_alert(tmp_path):
    promtool = shutil.which(os.environ.get("TEST_PROMTOOL") or "promtool")
    require(promtool, "promtool (on PATH, or in TEST_PROMTOOL)")

    def check(alert, labels, gauges, firing, silent):
        minutes = range(max([*firing, *silent]) + 1)
        series = [
            {
                "series": f"celery_sqlresults_{name}",
                "values": " ".join(str(float(value(now))) for now in minutes),
            }
            for name, value in gauges.items()
        ]
        expected = [
            {"alertname": alert, "eval_time": f"{now}m", "exp_alerts": alerts}
            for times, alerts in ((firing, [{"exp_labels": labels}]), (silent, []))
            for now in times
        ]
        test = {"interval": "1m", "input_series": series, "alert_rule_test": expected}
        (tmp_path / "rules.yml").write_text(RULES)
        every = "15m" if len(minutes) > DAY else "1m"  # to be quick
        suite = {"rule_files": ["rules.yml"], "evaluation_interval": every, "tests": [test]}
        (tmp_path / "test.yml").write_text(json.dumps(suite))
        command = [promtool, "test", "rules", "test.yml"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return check


@pytest.mark.parametrize("case", CASES)
def test_alert_fires_only_when_it_should(check_alert, case):
    check_alert(*CASES[case])


def test_every_rule_is_seen_to_fire():
    fired = {alert for alert, _, _, firing, _ in CASES.values() if firing}
    assert fired == set(re.findall(r"- alert: (\w+)", RULES))


@pytest.mark.on("postgresql")
def test_rules_name_only_metrics_that_are_served(app, database):
    copy_row(database, store(app), [utcnow() - timedelta(days=3)])
    wanted = set(re.findall(r"celery_sqlresults_(\w+)", RULES))
    keys = {
        "recent_tasks": ("recent_tasks", "echo", "SUCCESS"),
        "unfinished_tasks": ("unfinished_tasks", "echo", "RETRY"),
        "ids_left_ratio": ("ids_left_ratio", "celery_taskmeta"),
    }
    metrics = Visitor(app).metrics(*(keys.get(name, name) for name in wanted))
    assert metrics["overdue_rows"] == 1
