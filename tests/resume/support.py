"""Breaking the steps of a workflow, and retrying it from Python, the command or the page."""

import contextlib
import re
from collections import Counter

from celery_sqlresults import open_chords, retry

from ..cli.running import run
from ..support.members import has_worker
from ..support.servers import TIMEOUT, wait_until
from ..web.support import Visitor

CONF = {
    "result_extended": True,
    "test_tasks": "resumable",
    "accept_content": ["json", "pickle"],
    "result_accept_content": ["json"],
}
FACES = ("python", "command", "page")


def start_worker(fleet, *arguments, **options):
    worker = fleet.worker(*arguments, **options)
    wait_until(lambda: has_worker(fleet.app), "the worker to reach the database")
    return worker


def step(fleet, label, task="step"):
    return fleet.app.signature(task, kwargs={"label": label})


@contextlib.contextmanager
def broken(fleet, *labels):
    """The steps with these labels fail until the block ends."""
    files = [fleet.folder / f"broken-{label}" for label in labels]
    for file in files:
        file.touch()
    try:
        yield
    finally:
        for file in files:
            file.unlink()


def state(fleet, result):
    return fleet.app.backend.get_state(result.id)


def wait_state(fleet, wanted, *results):
    wait_until(lambda: all(state(fleet, each) == wanted for each in results), wanted)


def wait_closed(fleet):
    """Until no chord is open: a chord is closed just after its body has been failed or sent."""
    wait_until(lambda: not open_chords(fleet.app), "the chords to end")


def value(fleet, result):
    """Through a new result object, since the first remembers a failure."""
    return fleet.app.AsyncResult(result.id).get(timeout=TIMEOUT)


def runs(fleet):
    return Counter(fleet.noted("ran"))


def send(fleet, face, *results, resume=False):
    """Returns how many tasks were sent, and all that the operator was told."""
    ids = [each.id for each in results]
    if face == "python":
        report = retry(fleet.app, ids, resume=resume)
        return report["sent"], " ".join([*report["warnings"], *report["skipped"]])
    if face == "command":
        line = ["retry", *ids, *["--resume"] * resume]
        is_refused = bool(retry(fleet.app, ids, resume=resume, dry_run=True)["skipped"])
        text = run(fleet.app, line, status=int(is_refused))
    else:
        visitor = Visitor(fleet.app)
        question = visitor.get("/retry", query_string={"id": ids, "resume": int(resume)})
        text = f"{question.text} {visitor.submit(question).text}"
    return int(re.search(r"Sent (\d+) task", text)[1]), text
