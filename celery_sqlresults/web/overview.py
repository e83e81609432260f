"""The first page: how the last hour, day or week went."""

from datetime import timedelta

from flask import abort, render_template, request
from flask.typing import ResponseReturnValue

from .. import operations
from ..models import utcnow
from ..operations.metrics import count_chords
from ..operations.monitor import Monitor
from ..operations.overview import WINDOWS
from . import chart


def overview_page(monitor: Monitor) -> ResponseReturnValue:
    window = request.args.get("window", "").strip().lower() or "day"
    if window not in WINDOWS:
        abort(400, f"The window is one of {', '.join(WINDOWS)}, not {window!r}.")
    services = monitor.reach()
    overview, findings = monitor.overview(window)
    page = render_template(
        "overview.html",
        window=window,
        windows=WINDOWS,
        overview=overview,
        is_old=overview and utcnow() - overview.as_of > timedelta(seconds=10),
        chart=overview and chart.draw(overview.periods),
        chords=operations.open_chords(services, limit=5),
        chord_count=count_chords(services),
        findings=findings,
    )
    return page, {"Refresh": "1"} if overview and not overview.is_whole else {}
