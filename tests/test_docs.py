"""The manual's examples run, and its links lead somewhere."""

import ast
import re
import shlex
import subprocess
import sys
from datetime import timedelta

import pytest
from celery.app.task import Context
from freezegun import freeze_time

from celery_sqlresults.models import utcnow

from .support.fleet import ROOT, celery

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
HOW_TO = ROOT / "docs" / "how-to"
# What the examples take for granted.
PROJECT = """
from celery import Celery

app = Celery("proj")
app.conf.update({conf!r}, result_extended=True)

@app.task(name="add")
def add(x, y): ...

@app.task(name="total")
def total(numbers): ...
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("celery ")]


@pytest.mark.on("postgresql")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda p: p.name,
)
def test_examples_run(fleet, page, tmp_path):
    (tmp_path / "proj.py").write_text(PROJECT.format(conf=fleet.conf))
    code = "from proj import *\n" + "".join(blocks(page, "python"))
    code = code.replace("postgresql://app@db/app", fleet.database.url)
    code = code.replace("redis://broker", "memory://")
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for arguments in commands(page):
        done = celery(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


@pytest.mark.on("postgresql", "mariadb", "sqlite", but=("citus",))
def test_sql_recipes_find_what_they_say(database, make_app):
    backend, page = make_app(result_extended=True).backend, HOW_TO / "sql-recipes.md"
    request = Context(task="add", parent_id="the-first-id")
    with freeze_time(utcnow() - timedelta(hours=2)):
        backend.store_result("quiet", None, "STARTED", request=request)
    backend.store_result("the-first-id", None, "STARTED")
    backend.mark_as_done("the-first-id", {"total": 77})
    backend.mark_as_failure("failed", KeyError(), request=request)
    if database.kind != "postgresql":
        rows = re.findall(r"^\|.*\| `(.*)` \| `(.*)` \|$", page.read_text(), re.MULTILINE)
        columns = ", ".join(row[database.kind == "sqlite"].replace(":", r"\:") for row in rows)
        [(ago, hour, seconds, total)] = database.sql(
            f"SELECT {columns} FROM celery_taskmeta WHERE task_id = 'the-first-id'"
        )
        assert str(ago) < hour and hour.endswith(":00") and 0 <= seconds < 60 and int(total) == 77
        return
    for conf in ({"result_compression": "gzip"}, {"result_serializer": "msgpack"}):
        make_app(**conf).backend.mark_as_done(str(conf), {"total": 1})
    hours, errors, slowest, quiet, inside, family = map(database.sql, blocks(page, "sql"))
    assert (sum(row.tasks for row in hours), sum(row.failed for row in hours)) == (5, 1)
    assert errors == [("add", "KeyError", 1)]
    assert [row.p95 < timedelta(minutes=1) for row in slowest] == [True]
    assert [row.task_id for row in quiet] == ["quiet"]
    assert inside == [("the-first-id", "77")]
    assert {row.task_id for row in family} == {"the-first-id", "quiet", "failed"}


@pytest.mark.worker
def test_pytest_recipe_passes(tmp_path):
    code = "".join(blocks(HOW_TO / "testing-and-tracing.md", "py"))
    (tmp_path / "test_recipe.py").write_text(code)
    command = [sys.executable, "-m", "pytest", "-q"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "3 passed" in done.stdout, done.stdout


def test_troubleshooting_quotes_real_messages():
    source = "\n".join(
        node.value
        for file in (ROOT / "celery_sqlresults").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = (HOW_TO / "troubleshooting.md").read_text()
    quoted = re.findall(r"^\| `([^`]*)` \|", page, re.MULTILINE)
    assert quoted
    assert [part for each in quoted for part in each.split(" … ") if part not in source] == []
