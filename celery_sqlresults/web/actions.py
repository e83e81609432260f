"""Retrying and forgetting. A GET asks for confirmation, and a POST to the same URL does it."""

import dataclasses
from datetime import datetime

from celery import states
from flask import abort, redirect, render_template, request
from flask.typing import ResponseReturnValue
from kombu.exceptions import OperationalError

from .. import operations
from ..errors import describe
from ..operations import FilterError, Filters, Retry, RetryReport
from ..operations.monitor import Monitor
from ..operations.tasks import NEVER_SENT
from . import forms
from .text import link, link_to

# How long one request counts or sends. Servers and proxies end a request after 30 s or so, and a
# broker's last answer may come after this.
_REQUEST_SECONDS = 12.0


class Actions:
    """The views that change something."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def confirm_retry(self) -> ResponseReturnValue:
        typed, ids, resume = forms.typed_filters(), _ids(), forms.wants_resume()
        try:
            chosen = _chosen()
            retry = Retry(self._monitor.reach(), chosen, resume=resume)
            report = retry.plan(_REQUEST_SECONDS)
        except FilterError:
            return redirect(link("/tasks", **typed))  # which shows it beside the field
        except OperationalError as error:  # a resume asks the workers which ids are revoked
            abort(503, f"The broker cannot be reached: {describe(error)}")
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
            action=link("/retry", **query, resume=int(resume) or None),
            never_sent=NEVER_SENT,
            resume_instead=link("/retry", **query, resume=1),
            back=link_to("tasks", ids[0]) if len(ids) == 1 else link("/tasks", **typed),
        )

    def retry(self) -> ResponseReturnValue:
        """Sends what it can in one request, and offers the same form again for the rest."""
        try:
            chosen, as_of = _chosen(), datetime.fromisoformat(request.form["as_of"])
            sent_before = int(request.form.get("sent", 0))
        except ValueError as error:
            abort(400, str(error))
        retry = Retry(self._monitor.reach(), chosen, as_of, resume=forms.wants_resume())
        ids, report, trouble = _ids(), RetryReport(), None
        try:
            for report in retry.sending(_REQUEST_SECONDS):  # noqa: B007 - the last one counts
                pass
        except Exception as error:  # each broker's client has errors of its own
            trouble = f"{type(error).__name__}: {describe(error)}"
        page = render_template(
            "retried.html",
            report=report,
            sent=sent_before + report.count,
            trouble=trouble,
            ids=ids,
            as_of=as_of,
            action=link("/retry", **request.args.to_dict(flat=False)),
            back=link_to("tasks", ids[0]) if len(ids) == 1 else link("/tasks"),
        )
        return page, 503 if trouble else 200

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
    filters = forms.filters(forms.typed_filters())
    # Somebody revoked those tasks on purpose, so it takes a filter that names them.
    return dataclasses.replace(filters, state=filters.state or (states.FAILURE,))
