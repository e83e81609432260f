"""Ways to break a guarantee on purpose, to show that the checker notices."""

import threading
import time
import zlib

from celery import signals

from celery_sqlresults import DatabaseBackend
from celery_sqlresults.chords.store import ChordStore


def _one_in(many, name):
    return zlib.crc32(name.encode()) % many == 0


def lose_results(app):
    store = DatabaseBackend.store_result

    def losing(self, task_id, result, state, *args, **kwargs):
        if not (state == "SUCCESS" and _one_in(200, task_id)):
            store(self, task_id, result, state, *args, **kwargs)

    DatabaseBackend.store_result = losing


def replace_success(app):
    store = DatabaseBackend.store_result

    def replacing(self, task_id, result, state, *args, **kwargs):
        if state == "SUCCESS" and _one_in(3, task_id):
            self.forget(task_id)
        store(self, task_id, result, state, *args, **kwargs)

    DatabaseBackend.store_result = replacing


def _send_body_as(app, alter):
    if "body" not in app.tasks:  # the other service
        return
    send = app.tasks["body"].apply_async

    def sending(args, kwargs, **options):
        for values in alter(args[0]) if _one_in(10, options["task_id"]) else args:
            result = send((values,), kwargs, **options)
        return result

    app.tasks["body"].apply_async = sending


def double_body(app):
    _send_body_as(app, lambda values: [values, values])


def reverse_header(app):
    _send_body_as(app, lambda values: [values[::-1]])


def keep_chords(app):
    delete = ChordStore.delete
    ChordStore.delete = lambda self, chord_id: _one_in(20, chord_id) or delete(self, chord_id)


def skip_cleanup(app):
    DatabaseBackend.cleanup = lambda self: {"tasks": 0, "groups": 0, "chords": 0}


def leak(app):
    """Memory, threads and a few connections."""
    memory, connections = [], []

    @signals.task_postrun.connect(weak=False)
    def leaking(task_id, **_):
        memory.append(b"x" * 50_000)
        if _one_in(30, task_id):
            threading.Thread(target=time.sleep, args=(3600,), daemon=True).start()
            if len(connections) < 6:
                with app.backend.ResultSession() as session:
                    connections.append(session.get_bind().raw_connection())
                    connections[-1].detach()


KINDS = {
    each.__name__.replace("_", "-"): each
    for each in (
        lose_results,
        replace_success,
        double_body,
        reverse_header,
        keep_chords,
        skip_cleanup,
        leak,
    )
}
