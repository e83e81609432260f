"""The tasks of generated workflows, for two services that may each have only their own."""

from pathlib import Path

from celery import signals
from celery.exceptions import Ignore


def register(app, task, note):
    folder = Path(app.conf.test_folder)

    def step(self, *before, flow, number, does="return", replacement=None):
        # A worker that leaves may hand back a message that it has run, on any backend.
        receipt = folder / f"ran {self.request.id} {number} {self.request.retries}"
        if self.request.delivery_info.get("redelivered") and receipt.exists():
            raise Ignore
        receipt.touch()
        note("ran", [flow, number])
        if does == "fail" and not (folder / "fixed").exists():
            raise KeyError(number)
        if does == "retry" and not self.request.retries:
            raise self.retry(countdown=0.05)
        if replacement:
            return self.replace(app.signature(replacement))
        return [number, *before]

    for service in app.conf.get("test_services", "ab"):
        options = {"bind": True, "shared": False, "lazy": False}
        app.task(name=f"{service}.step", **options)(step)
        app.task(name=f"{service}.quiet", ignore_result=True, **options)(step)

    @task()
    def inline_errback(request, exc, traceback, *, flow, number):
        note("errback", [flow, number])

    @task()
    def sent_errback(*, flow, number):
        note("errback", [flow, number])

    @signals.task_unknown.connect(weak=False)
    def note_unknown(message, **_):
        note("unregistered", message.payload[1].get("flow"))
