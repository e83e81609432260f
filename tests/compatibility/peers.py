"""Fills django-celery-results or Celery's Redis backend, by running tasks on it.

python -m tests.compatibility.peers SETTINGS [DJANGO_SETTINGS]
"""

import json
import sys
from datetime import date

from celery import Celery, chord
from celery.worker.request import Request

from .scenes import drain

VALUES = {"json": {"on": date(2020, 1, 2), "é": [1]}, "msgpack": b"\xff", "pickle": (1, "a")}


def fill(conf):
    app = Celery(broker="memory://")
    app.conf.update(conf, result_extended=True, task_track_started=True)
    serializer, tag = conf.get("result_serializer", "json"), conf["tag"]

    @app.task(name="charge", bind=True, shared=False)
    def charge(self, amount, customer_id=None):
        if amount is None:
            raise KeyError("no amount")
        self.request.children.append(app.AsyncResult("child"))
        return {1, 2} if amount == "a set" else VALUES[serializer]

    def send(name, amount, **options):
        return charge.apply_async([amount], {"customer_id": 42}, task_id=f"{tag} {name}", **options)

    done = send("done", 5, parent_id="parent")
    failed = send("failed", None)
    send("masked", None, kwargsrepr="{'customer_id': '***'}")
    send("long", "x" * 5000)
    if serializer == "pickle":
        send("set", "a set")
    with app.connection() as connection:
        for message in drain(connection, "celery"):
            Request(message, app=app, hostname="w@host").execute()
    app.backend.store_result(f"{tag} running", {"step": 1}, "PROGRESS")
    app.GroupResult(f"{tag} group", [done, app.GroupResult("inner", [failed])]).save()
    chord([charge.s(1).set(queue="never")], charge.s())()  # left open, with records of its own


def set_up_django(settings):
    import django
    from django.conf import settings as django_settings
    from django.core.management import call_command

    if "mysql" in settings["DATABASES"]["default"]["ENGINE"]:
        import pymysql

        pymysql.install_as_MySQLdb()
    django_settings.configure(INSTALLED_APPS=["django_celery_results"], **settings)
    django.setup()
    call_command("migrate", verbosity=0)


if __name__ == "__main__":
    if sys.argv[2:]:
        set_up_django(json.loads(sys.argv[2]))
    for each in json.loads(sys.argv[1]):
        fill(each)
