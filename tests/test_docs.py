"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from .support.fleet import ROOT, celery

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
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
