"""Storing tasks as a worker would, and reading pages as a browser would."""

import contextlib
import json
import os
import re
import subprocess
import sys
import urllib.error
import urllib.request
import uuid
from datetime import timedelta
from html.parser import HTMLParser

from celery.app.task import Context
from prometheus_client.parser import text_string_to_metric_families

from celery_sqlresults.models import utcnow
from celery_sqlresults.runtime import time_limits
from celery_sqlresults.web import wsgi_app

from ..support.fleet import ROOT
from ..support.servers import wait_until


def store(app, id=None, result=None, *, state=None, name="echo", seconds=1, traceback=None, **more):
    id = id or str(uuid.uuid4())
    started = {time_limits._STARTED: (0, utcnow() - timedelta(seconds=seconds))}
    request = {"id": id, "task": name, "args": [1], "kwargs": {}, "hostname": "celery@here"}
    request = Context(request | {"delivery_info": {"routing_key": "celery"}} | started | more)
    state = state or ("FAILURE" if isinstance(result, Exception) else "SUCCESS")
    app.backend.store_result(id, result, state, traceback, request=request)
    return id


def copy_row(database, id, dates):
    """A copy of a stored task for each date, written then."""
    table = database.table()
    [row] = database.sql(table.select().where(table.c.task_id == id))
    first = database.scalar("SELECT max(id) FROM celery_taskmeta") + 1_000_000

    def moved(date):
        times = {name: each for name, each in row._asdict().items() if name.startswith("date_")}
        shifted = {name: each and each + (date - row.date_written) for name, each in times.items()}
        return shifted | {"date_done": date, "task_id": str(uuid.uuid4())}

    rows = [row._asdict() | moved(date) | {"id": first + n} for n, date in enumerate(dates)]
    with database.transaction() as connection:
        connection.execute(table.insert(), rows)
    return [each["task_id"] for each in rows]


class Page(HTMLParser):
    def __init__(self, response):
        super().__init__()
        self.status, self.headers, self.html = response.status_code, response.headers, response.text
        self.tags, self.links, self._words, self._link = [], [], [], None
        self.feed(self.html)
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._words.append(" ")
        if tag == "a":
            self._link = dict(attributes)["href"], len(self._words)

    def handle_endtag(self, tag):
        if tag == "a":
            href, start = self._link
            self.links.append((" ".join("".join(self._words[start:]).split()), href))

    def handle_data(self, data):
        self._words.append(data)

    def all(self, tag, **wanted):
        return [each for name, each in self.tags if name == tag and wanted.items() <= each.items()]

    def href(self, text):
        return next(href for words, href in self.links if words == text)

    @property
    def listed(self):
        """How many tasks a list has."""
        return len(self.all("td", **{"class": "what"}))


class Visitor:
    def __init__(self, app, **options):
        self.client = wsgi_app(app, **{"authorize": lambda _: True} | options).test_client()

    def get(self, url, status=200, **options):
        page = Page(self.client.get(url, follow_redirects=True, **options))
        assert page.status == status, page.text
        return page

    def submit(self, page, status=200, headers=None, **changes):
        [form] = page.all("form", method="post")
        data = {each["name"]: each["value"] for each in page.all("input", type="hidden")} | changes
        answer = self.client.post(form["action"], data=data, headers=headers, follow_redirects=True)
        page = Page(answer)
        assert page.status == status, page.text
        return page

    def settled(self, url="/"):
        """The overview, once it has counted everything and has its findings."""

        def is_done():
            self.last = self.get(url)
            return "Refresh" not in self.last.headers and "still running" not in self.last.text

        wait_until(is_done, "the overview")
        return self.last

    def metrics(self, *awaited):
        """By name, or by name and labels. Slow ones come with a later scrape."""

        def has_them():
            families = text_string_to_metric_families(self.get("/metrics").html)
            samples = [sample for family in families for sample in family.samples]
            assert all(each.name.startswith("celery_sqlresults_") for each in samples)
            self.last = {}
            for name, labels, value, *_ in samples:
                name = name.removeprefix("celery_sqlresults_")
                key = [labels[each] for each in ("task", "state", "table") if each in labels]
                self.last[(name, *key) if key else name] = value
            return set(awaited) <= set(self.last)

        wait_until(has_them, f"the metrics {awaited}")
        return self.last


def command(conf, *options, **environment):
    words = [sys.executable, "-m", "celery", "-A", "tests.support.workload", "sqlresults", "web"]
    environment = os.environ | {"TEST_APP": json.dumps(conf)} | environment
    return {"args": [*words, *options], "cwd": ROOT, "env": environment, "text": True}


@contextlib.contextmanager
def serving(arguments):
    """Runs a command that serves the page, and gives the address that it prints."""
    with subprocess.Popen(**arguments, stdout=subprocess.PIPE) as server:
        try:
            yield next(found[1] for line in server.stdout if (found := _ADDRESS.match(line)))
        finally:
            server.terminate()


_ADDRESS = re.compile(r"Serving on (http://\S+)/")


def fetch(url, **headers):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, headers=headers), timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
