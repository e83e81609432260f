"""Beat takes a result_expires of "" for off, and would schedule no cleanup. Here it is unset."""

from typing import TYPE_CHECKING

from celery import signals
from celery.schedules import crontab

if TYPE_CHECKING:
    from celery.beat import Service

_CLEANUP = "celery.backend_cleanup"


def _schedule_cleanup(sender: "Service", **_: object) -> None:
    conf, scheduler = sender.app.conf, sender.scheduler
    is_ours = str(conf.result_backend).startswith("sqlresults")
    if is_ours and conf.result_expires == "" and _CLEANUP not in scheduler.schedule:
        daily = {"task": _CLEANUP, "schedule": crontab(minute=0, hour=4)}
        scheduler.update_from_dict({_CLEANUP: daily})


signals.beat_init.connect(_schedule_cleanup)
