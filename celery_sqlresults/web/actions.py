"""Retrying and forgetting. A GET asks for confirmation, and a POST to the same URL does it."""

import time
from collections.abc import Iterator
from datetime import datetime

from flask import abort, redirect, render_template, request, stream_template
from flask.typing import ResponseReturnValue

from .. import operations
from ..errors import describe
from ..operations import FilterError, Filters, Retry, RetryReport
from ..operations.monitor import Monitor
from . import forms
from .text import link, link_to

_REPORT_EVERY = 3.0


class Actions:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def confirm_retry(self) -> ResponseReturnValue:
        typed, ids = forms.typed_filters(), _ids()
        try:
            chosen = _chosen()
            retry = Retry(self._monitor.reach(), chosen)
            report = retry.plan()
        except FilterError:
            return redirect(link("/tasks", **typed))  # which shows it beside the field
        query: dict[str, object] = {"id": ids}
        if isinstance(chosen, Filters):
            # "2h" would mean other tasks by the time that the button is pressed.
            query = {**typed, "all": 1, "since": chosen.since, "until": chosen.until}
        return render_template(
            "retry.html",
            report=report,
            ids=ids,
            typed=typed,
            as_of=retry.as_of,
            action=link("/retry", **query),
            back=link_to("tasks", ids[0]) if len(ids) == 1 else link("/tasks", **typed),
        )

    def retry(self) -> ResponseReturnValue:
        try:
            chosen, as_of = _chosen(), datetime.fromisoformat(request.form["as_of"])
        except ValueError as error:
            abort(400, str(error))
        sending, ids = _Sending(Retry(self._monitor.reach(), chosen, as_of)), _ids()
        back = link_to("tasks", ids[0]) if len(ids) == 1 else link("/tasks")
        if next(sending.progress, None) is not None:
            return stream_template(
                "retried.html", is_long=True, sending=sending, ids=ids, back=back
            )
        page = render_template("retried.html", sending=sending, ids=ids, back=back)
        return page, 503 if sending.trouble else 200

    def confirm_forget(self) -> str:
        return render_template("forget.html", id=forms.checked_id(request.args["id"]))

    def forget(self) -> ResponseReturnValue:
        operations.forget(self._monitor.reach(), forms.checked_id(request.args["id"]))
        return redirect(link("/tasks"), 303)


def _ids() -> list[str]:
    return [forms.checked_id(each) for each in request.args.getlist("id")]


def _chosen() -> list[str] | Filters:
    if ids := _ids():
        return ids
    if "all" not in request.args:
        abort(400, "No task was ticked. Go back and tick those to retry.")
    return forms.filters(forms.typed_filters())


class _Sending:
    """A retry under way. A long one reports as it goes, so that no proxy gives up on it."""

    def __init__(self, retry: Retry) -> None:
        self.report = RetryReport()
        self.trouble: str | None = None
        self.progress = self._run(retry)

    def _run(self, retry: Retry) -> Iterator[int]:
        reported = time.monotonic()
        try:
            for report in retry.sending():
                self.report = report
                if time.monotonic() - reported >= _REPORT_EVERY:
                    yield report.count
                    reported = time.monotonic()
        except Exception as error:  # each broker's client has errors of its own
            self.trouble = f"{type(error).__name__}: {describe(error)}"
