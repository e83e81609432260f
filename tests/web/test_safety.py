"""Who gets in, what stays text, and what happens when the database does not answer."""

import base64
import subprocess
import sys
import uuid

import pytest
import sqlalchemy as sa
from flask import redirect

from celery_sqlresults.operations import monitor
from celery_sqlresults.web import wsgi_app

from ..conftest import app_for
from ..support.servers import Postgres, wait_until
from .support import Visitor, command, fetch, serving, store

anywhere = pytest.mark.on("sqlite")

MARKUP = "\"'><img src=x onerror=f()>{{7*7}}\\\n&amp;"
PATHS = ("/", "/tasks", "/tasks/a", "/chords", "/groups/a", "/metrics", "/static/style.css", "/x")


@anywhere
def test_users_text_stays_text(app, visitor):
    request = {"hostname": MARKUP, "parent_id": MARKUP, "group": MARKUP, "kwargs": {MARKUP: MARKUP}}
    store(app, MARKUP, KeyError(MARKUP), name=MARKUP, traceback=MARKUP, args=[MARKUP], **request)
    store(app, "custom", MARKUP, state=MARKUP)
    store(app, "half", "\ud800")
    visitor.settled()
    for path in ("/", "/tasks", "/tasks/", "/retry", "/forget"):
        page = visitor.get(path, query_string={"id": MARKUP, "name": MARKUP})
        assert "<img src=x onerror=f()>{{7*7}}" in page.text, path
        assert len(page.all("img")) == 1 and not any("onerror" in each for _, each in page.tags)
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert len(visitor.get("/tasks").all("img")) == 1
    assert visitor.metrics("recent_window_seconds")["recent_tasks", MARKUP, "FAILURE"] == 1


@anywhere
def test_any_id_gets_a_working_link(app, visitor):
    ids = ["a/b", "/a", "a//b/", "..", "a/../b", "what?x=1#y", " two  words ", "100%2F", "é\n", "a"]
    for number, id in enumerate(ids):
        store(app, id, f"result {number}.", name=f"task{number}")
    listing = visitor.get("/tasks")
    for number in range(len(ids)):
        assert f"result {number}." in visitor.get(listing.href(f"task{number}")).text
    assert "result 0." in visitor.get("/tasks/a%2Fb").text


@anywhere
def test_only_true_authorises(app):
    for verdict in (False, None, "yes", object()):
        visitor = Visitor(app, authorize=lambda _, verdict=verdict: verdict)
        for path in PATHS:
            visitor.get(path, 403)
    to_login = Visitor(app, authorize=lambda _: redirect("/login"))
    assert to_login.client.get("/tasks").location == "/login"

    async def never_awaited(request):
        return False

    for options in ({}, {"authorize": None}, {"authorize": never_awaited}):
        with pytest.raises(TypeError, match="authorize"):
            wsgi_app(app, **options)


@anywhere
def test_changes_from_other_sites_are_refused(app, database, visitor):
    store(app, "kept", KeyError())
    for path in ("/forget?id=kept", "/retry?id=kept"):
        question = visitor.get(path)
        visitor.submit(question, 403, token="0" * 32)
        visitor.submit(question, 403, {"Origin": "http://localhost:8000"})
        visitor.submit(question, 403, {"Origin": "null"})
        visitor.submit(question, 403, {"Sec-Fetch-Site": "same-site"})
        Visitor(app).submit(question, 403)  # without the cookie
        Visitor(app).submit(question, 403, token="")
    assert app.backend.get_state("kept") == "FAILURE"
    visitor.submit(visitor.get("/forget?id=kept"), headers={"Origin": "http://localhost"})
    assert not database.ids()


@pytest.mark.on("postgresql", "mariadb")
def test_read_only_changes_nothing_and_needs_only_select(app, database):
    store(app, "broken", KeyError())
    role, password = f"reader_{uuid.uuid4().hex[:12]}", uuid.uuid4().hex
    url = sa.make_url(database.url).set(username=role, password=password)
    if database.kind == "postgresql":
        database.sql(f"CREATE USER {role} PASSWORD '{password}'")
        database.sql(f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}")
    else:
        role += "@'127.0.0.1'"
        database.sql(f"CREATE USER {role} IDENTIFIED BY '{password}'")
        database.sql(f"GRANT SELECT ON {url.database}.* TO {role}")
    try:
        reader = app_for(url.render_as_string(hide_password=False), result_extended=True)
        visitor = Visitor(reader, read_only=True)
        overview = visitor.settled()
        assert "Failed 1 " in overview.text and not overview.all("span", **{"class": "state error"})
        assert visitor.metrics("expired_rows", ("ids_left_ratio", "celery_taskmeta"))["up"] == 1
        for page in (overview, *map(visitor.get, ("/tasks", "/tasks/broken", "/chords"))):
            assert password not in page.html
            assert not [href for _, href in page.links if "/retry" in href or "/forget" in href]
        for path in ("/retry?id=broken", "/forget?id=broken"):
            assert visitor.client.post(path).status_code == 404
    finally:
        if database.kind == "postgresql":
            database.sql(f"DROP OWNED BY {role}")
        database.sql(f"DROP USER {role}")


@anywhere
def test_passwords_in_a_traceback_are_hidden(make_app):
    app = make_app(result_extended=True, broker_url="amqp://me:broker-secret@127.0.0.1")
    words = "postgresql://me:p@ss@db/app refused, and so did broker-secret"
    store(app, "leak", OSError(words), traceback=words, args=[words])
    for path in ("/tasks", "/tasks/leak"):
        page = Visitor(app).get(path)
        assert "postgresql://me:***@db/app refused, and so did ***" in page.text
        assert "p@ss" not in page.html and "broker-secret" not in page.html


def test_database_that_hangs_or_stops_is_reported_and_then_forgiven(private, monkeypatch):
    server = private(Postgres, password="database-secret")
    app = app_for(server.url)
    store(app, "kept")
    visitor = Visitor(app)
    visitor.settled()
    monkeypatch.setattr(monitor, "PING_TIMEOUT_SECONDS", 0.5)
    server.freeze()
    assert "did not answer" in visitor.get("/tasks", 503).text
    assert visitor.metrics() == {"up": 0}
    server.thaw()
    server.stop()
    for path in PATHS[:5]:
        page = visitor.get(path, 503)
        assert "database is unavailable" in page.text and "database-secret" not in page.html
    assert visitor.metrics() == {"up": 0}
    server.start()
    wait_until(lambda: visitor.metrics()["up"], "the database to be seen again")
    monkeypatch.setattr(monitor, "PING_TIMEOUT_SECONDS", 60)
    assert visitor.get("/tasks").listed == 1


@pytest.fixture
def conf(app, database):
    store(app, "kept", KeyError())
    return {"result_backend": f"sqlresults+{database.url}", "broker_url": "memory://"}


@anywhere
def test_command_serves_this_machine_alone(conf):
    with serving(command(conf, "--port", "0", "--read-only")) as url:
        assert url.startswith("http://127.0.0.1:")
        assert fetch(f"{url}/tasks/kept")[0] == fetch(url, Host="localhost:9000")[0] == 200
        assert fetch(f"{url}/forget?id=kept")[0] == 404
        for host in ("example.test", "localhost.example.test", "127.0.0.1.example.test:80"):
            assert fetch(f"{url}/tasks/kept", Host=host)[0] == 400
        taken = subprocess.run(**command(conf, "--port", url.split(":")[2]), capture_output=True)
        assert taken.returncode == 1 and taken.stderr.startswith("Error: Cannot listen")


@anywhere
@pytest.mark.skipif(sys.platform != "linux", reason="127.0.0.2 is not available")
def test_other_address_needs_a_password(conf):
    options = "--host", "127.0.0.2", "--port", "0"
    blank = command(conf, *options, SQLRESULTS_WEB_PASSWORD=" ")
    refused = subprocess.run(**blank, capture_output=True)
    assert refused.returncode == 1 and "SQLRESULTS_WEB_PASSWORD" in refused.stderr

    def as_user(password):
        return {"Authorization": f"Basic {base64.b64encode(f'me:{password}'.encode()).decode()}"}

    with serving(command(conf, *options, SQLRESULTS_WEB_PASSWORD="sésame")) as url:
        for path in PATHS:
            assert fetch(url + path)[0] == fetch(url + path, **as_user("sesame"))[0] == 401
        assert fetch(f"{url}/tasks/kept", **as_user("sésame"))[0] == 200


@anywhere
def test_without_the_extra_only_this_command_minds(conf):
    code = (
        "import sys; sys.modules.update(flask=None, waitress=None, prometheus_client=None)\n"
        "from celery.bin.celery import celery\n"
        "app = ['-A', 'tests.support.workload', 'sqlresults']\n"
        "celery([*app, 'list'], standalone_mode=False)\n"
        "celery([*app, '--help'], standalone_mode=False)\n"
        "celery([*app, 'web'])"
    )
    done = subprocess.run(
        **command(conf) | {"args": [sys.executable, "-c", code]}, capture_output=True
    )
    assert "kept" in done.stdout and "Serve a web page" in done.stdout
    assert done.returncode == 1 and "celery-sqlresults[web]" in done.stderr
