"""A chord played by hand, with no worker."""

import subprocess
import sys
import uuid

from celery.app.task import Context

from celery_sqlresults.models import utcnow


class Members:
    """Plays a chord's members in this process, and collects the bodies that are sent."""

    def __init__(self, app, size):
        self.app, self.id, self.sent = app, str(uuid.uuid4()), []
        self.body = app.tasks["echo"].s().set(task_id=f"{self.id} body")
        self.body.delay = self.sent.append
        self.ids = [f"{self.id} {n}" for n in range(size)]
        header = [app.AsyncResult(task_id) for task_id in self.ids]
        note_worker(app)
        app.backend.apply_chord((self.id, header), self.body)

    def request(self, index):
        return Context(id=self.ids[index], group=self.id, group_index=index, chord=self.body)

    def succeed(self, index, value):
        self.app.backend.mark_as_done(self.ids[index], value, self.request(index))


def rows_left(database):
    """Of chords that have not ended. A failed one may be kept, under ids in parentheses."""
    tables = "celery_taskmeta_chords", "celery_taskmeta_members"
    count = "SELECT count(*) FROM {} WHERE substr(chord_id, 1, 9) <> '(failed) '"
    return sum(database.scalar(count.format(table)) for table in tables)


def has_worker(app):
    """Whether a worker has reached the app's tables, so that its chords are not polled."""
    return not app.backend.services.chords.rollout.needs_polling()


def note_worker(app):
    """As a worker does when it starts."""
    app.backend.services.chords.rollout.note_worker(utcnow())


def db_plus_url(database):
    return f"db+{database.engine.url.render_as_string(hide_password=False)}"


def make_db_plus_tables(database):
    """In a process of its own, since db+ keeps its engines and models in globals."""
    database.start_without_tables()
    code = "import celery, sys; celery.Celery(backend=sys.argv[1]).backend.get_state('any')"
    subprocess.run([sys.executable, "-c", code, db_plus_url(database)], check=True)
