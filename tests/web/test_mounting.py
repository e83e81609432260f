"""The manual's three ways of mounting the page, run as they are printed."""

import contextlib
import html
import re
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from ..cli.running import run
from ..support.fleet import ROOT
from .support import command, fetch, serving, store

PROJECT = """
from celery import Celery

app = Celery("proj", backend={url!r}, broker="memory://")
"""
SETTINGS = """
SECRET_KEY = "test"
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "django.db"}}
"""
# Each signs in, and serves the site.
DJANGO = """
from django.contrib.auth.models import User
from django.core.management import call_command
from django.test import Client

call_command("migrate", verbosity=0)
for name, staff in (("allowed", True), ("denied", False)):
    client = Client()
    client.force_login(User.objects.create(username=name, is_staff=staff))
    Path(name).write_text(f"sessionid={client.cookies['sessionid'].value}")
waitress.serve(application, sockets=[listener])
"""
FLASK = """
signer = site.session_interface.get_signing_serializer(site)
for name, role in (("allowed", "admin"), ("denied", "guest")):
    Path(name).write_text(f"session={signer.dumps({'role': role})}")
waitress.serve(site, sockets=[listener])
"""
FASTAPI = """
import uvicorn

Path("allowed").write_text("admin_key=test")
Path("denied").write_text("admin_key=guess")
uvicorn.Server(uvicorn.Config(site, log_level="error")).run([listener])
"""
LISTEN = """
import os, socket, waitress
from pathlib import Path

os.environ.update(DJANGO_SETTINGS_MODULE="proj.settings", FLASK_SECRET_KEY="test", ADMIN_KEY="test")
listener = socket.create_server(("127.0.0.1", 0))
print(f"Serving on http://127.0.0.1:{listener.getsockname()[1]}/", flush=True)
"""
SITES = {"Django": DJANGO, "Flask": FLASK, "FastAPI": FASTAPI}


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("framework", SITES)
def test_mounted_under_a_prefix(app, database, tmp_path, framework):
    store(app, "a/b", "the result")
    manual = (ROOT / "docs/how-to/web.md").read_text()
    example = re.search(rf"### {framework}\n.*?```py\n(.*?)```", manual, re.DOTALL)[1]
    (project := tmp_path / "proj").mkdir()
    (project / "celery.py").write_text(PROJECT.format(url=f"sqlresults+{database.url}"))
    (project / "settings.py").write_text(SETTINGS)
    code = LISTEN + example + SITES[framework]
    with serving({"args": [sys.executable, "-c", code], "cwd": tmp_path, "text": True}) as url:
        assert fetch(f"{url}/results/tasks")[0] == 403
        assert fetch(f"{url}/results/tasks", Cookie=(tmp_path / "denied").read_text())[0] == 403
        cookie = (tmp_path / "allowed").read_text()
        _, page = fetch(f"{url}/results/tasks", Cookie=cookie)
        links = set(re.findall(r'(?:href|src)="([^#"]+)"', page))
        assert "/results/tasks/?id=a%2Fb" in links
        for link in links | {"/results", "/results/metrics"}:
            assert link.startswith("/results") and fetch(url + link, Cookie=cookie)[0] == 200, link


@pytest.fixture
def conf(app, database):
    store(app, "a/b", KeyError())
    return {"result_backend": f"sqlresults+{database.url}", "broker_url": "memory://"}


@pytest.mark.slow
@pytest.mark.on("sqlite")
@pytest.mark.parametrize("proxy_keeps", ["/ops/results", ""], ids=["prefix kept", "stripped"])
def test_command_serves_under_a_proxys_path(conf, proxy_keeps):
    with serving(command(conf, "--port", "0", "--url-prefix", " ops//results/")) as url:
        assert url.endswith("/ops/results")
        server = url.removesuffix("/ops/results") + proxy_keeps
        pages = [fetch(server + path)[1] for path in ("/", "/tasks", "/forget?id=a%2Fb")]
        links = set(re.findall(r'(?:href|src|action)="([^#"]+)"', "".join(pages)))
        assert {"/ops/results/tasks/?id=a%2Fb", "/ops/results/static/style.css"} <= links
        for link in map(html.unescape, links | {"/ops/results/metrics"}):
            assert link.startswith("/ops/results/")
            if not link.endswith(("/tasks/", "/retry")):  # forms, which are empty here
                assert fetch(server + link.removeprefix("/ops/results"))[0] == 200, link
        with contextlib.closing(HTTPConnection(urlsplit(url).netloc)) as connection:
            connection.request("GET", f"{proxy_keeps}/forget?id=a%2Fb")
            with connection.getresponse() as form:
                cookie = form.headers["Set-Cookie"]
                token = re.search(r'name="token" value="(\w+)"', form.read().decode())[1]
            assert "Path=/ops/results;" in cookie
            headers = {"Cookie": cookie, "Content-Type": "application/x-www-form-urlencoded"}
            connection.request("POST", f"{proxy_keeps}/forget?id=a%2Fb", f"token={token}", headers)
            with connection.getresponse() as done:
                assert (done.status, done.headers["Location"]) == (303, "/ops/results/tasks")


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("prefix", ["https://example.test/results", "/a/../b", "/a b", "/a?b=1"])
def test_prefix_that_is_no_plain_path_is_refused(app, prefix):
    assert "is not a path like /results" in run(app, ["web", "--url-prefix", prefix], status=2)
