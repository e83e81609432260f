"""Putting the application together, and what it says when something is wrong."""

import inspect
from functools import partial
from typing import cast

from celery import Celery
from celery.exceptions import BackendError, ImproperlyConfigured
from flask import Flask, render_template, request
from kombu.exceptions import KombuError
from sqlalchemy.exc import SQLAlchemyError
from werkzeug.exceptions import HTTPException
from werkzeug.local import LocalProxy
from werkzeug.routing import PathConverter

from ..errors import SchemaError, describe
from ..operations.monitor import Monitor, monitor_for
from . import safety, text
from .actions import Actions
from .metrics import exposition
from .overview import overview_page
from .pages import Pages


def wsgi_app(app: Celery, *, authorize: safety.Authorize, read_only: bool = False) -> Flask:
    """The page for `app`'s results. Building it does not connect.

    `authorize` is given each request, and returns True, False, or a response to send instead.
    """
    if not isinstance(app, Celery):
        raise TypeError(f"wsgi_app takes the Celery app, not a {type(app).__name__}.")
    if not callable(authorize) or inspect.iscoroutinefunction(authorize):
        raise TypeError("authorize must be a plain function that is given each request.")
    # Looked up at each use, since a server may fork after it has built the application.
    monitor = cast(Monitor, LocalProxy(partial(monitor_for, app)))
    site = Flask(__name__)
    site.config.update(MAX_CONTENT_LENGTH=2**20, SEND_FILE_MAX_AGE_DEFAULT=300)
    site.url_map.merge_slashes = False
    site.url_map.converters["id"] = _AnyId
    safety.protect(site, authorize)
    _set_up_templates(site, monitor, read_only)

    pages = Pages(monitor)
    site.add_url_rule("/", "overview", partial(overview_page, monitor))
    site.get("/tasks")(pages.tasks)
    site.get("/tasks/<id:id>")(pages.task)
    site.get("/chords")(pages.chords)
    site.get("/groups/<id:id>")(pages.group)
    site.add_url_rule("/metrics", "metrics", partial(exposition, monitor))
    if not read_only:
        actions = Actions(monitor)
        site.get("/retry")(actions.confirm_retry)
        site.post("/retry")(actions.retry)
        site.get("/forget")(actions.confirm_forget)
        site.post("/forget")(actions.forget)

    site.register_error_handler(HTTPException, _refused)
    site.register_error_handler(SchemaError, _no_tables)
    site.register_error_handler(ImproperlyConfigured, _misconfigured)
    site.register_error_handler(KombuError, _unreadable)
    for error in (SQLAlchemyError, BackendError, TimeoutError):
        site.register_error_handler(error, _unavailable)
    return site


class _AnyId(PathConverter):
    """Empty too, when the id is in the query."""

    regex = "(?s:.*)"
    part_isolating = False


def _set_up_templates(site: Flask, monitor: Monitor, read_only: bool) -> None:
    services, templates = monitor.services, site.jinja_env
    templates.trim_blocks = templates.lstrip_blocks = True
    templates.globals.update(
        app_name=services.app.main if services.app.main != "__main__" else None,
        extended=services.settings.extended,
        read_only=read_only,
        may_retry=services.settings.extended and not read_only,
        form_token=safety.form_token,
        link=text.link,
        link_to=text.link_to,
    )
    templates.filters.update(text.FILTERS)
    templates.filters["shown"] = partial(text.shown, passwords=monitor.passwords())


def _message(status: int, title: str, *lines: str | None) -> tuple[str, int]:
    return render_template("message.html", title=title, lines=lines), status


def _refused(error: HTTPException) -> tuple[str, int]:
    return _message(error.code or 500, error.name.capitalize(), error.description)


def _no_tables(error: SchemaError) -> tuple[str, int]:
    if request.path in ("/retry", "/forget"):  # db+'s tables can be read, but not changed
        return _misconfigured(error)
    advice = "The first worker to start makes the tables. Reload once it has run a task."
    return _message(200, "No results are stored yet", advice, describe(error))


def _misconfigured(error: Exception) -> tuple[str, int]:
    return _message(409, "This is not set up", describe(error))


def _unreadable(error: Exception) -> tuple[str, int]:
    return _message(500, "This cannot be read", describe(error))


def _unavailable(error: Exception) -> tuple[str, int]:
    advice = "Reload to try again. The command `celery sqlresults check` may name the fix."
    return _message(503, "The result database is unavailable", describe(error), advice)
