"""The manual's three ways of mounting the page, run as they are printed."""

import re
import sys

import pytest

from ..support.fleet import ROOT
from .support import fetch, serving, store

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
