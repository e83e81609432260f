"""A chord played by hand, with no worker."""

import uuid

from celery.app.task import Context


class Members:
    """Plays a chord's members in this process, and collects the bodies that are sent."""

    def __init__(self, app, size):
        self.app, self.id, self.sent = app, str(uuid.uuid4()), []
        self.body = app.tasks["echo"].s().set(task_id=f"{self.id} body")
        self.body.delay = self.sent.append
        self.ids = [f"{self.id} {n}" for n in range(size)]
        header = [app.AsyncResult(task_id) for task_id in self.ids]
        app.backend.services.presence.announce()  # as a worker would
        app.backend.apply_chord((self.id, header), self.body)

    def request(self, index):
        return Context(id=self.ids[index], group=self.id, group_index=index, chord=self.body)

    def succeed(self, index, value):
        self.app.backend.mark_as_done(self.ids[index], value, self.request(index))


def rows_left(database):
    tables = "celery_taskmeta_chords", "celery_taskmeta_members"
    return sum(database.scalar(f"SELECT count(*) FROM {table}") for table in tables)


def has_worker(app):
    """Whether a worker has reached the app's tables, so that its chords are not polled."""
    return app.backend.services.presence.has_worker()
