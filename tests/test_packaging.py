"""The package as a user gets it, and the example as a user runs it."""

import os
import shutil
import subprocess
import sys
import uuid

import kombu
import pytest

from .support.databases import RABBITMQ, REDIS, is_listening, require
from .support.fleet import ROOT


def run_demo(script, **environment):
    command = [sys.executable, script]
    printed = subprocess.check_output(
        command, env=os.environ | environment, cwd=script.parent, text=True
    )
    lines = [line.split(maxsplit=1) for line in printed.splitlines()]
    assert [words[1][:17] for words in lines[:4]] == ["5", "ZeroDivisionError", "[2, 4, 6]", "10"]
    assert (printed.count("SUCCESS"), printed.count("FAILURE")) == (7, 1)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_from_another_folder(tmp_path, source):
    project, site, elsewhere = tmp_path / "project", tmp_path / "site", tmp_path / "elsewhere"
    shutil.copytree(ROOT, project, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
    shutil.copytree(ROOT / "examples", elsewhere)
    if source == "wheel":
        # By way of the source distribution, so that it is tested too.
        subprocess.run([sys.executable, "-m", "build", project], check=True)
        [target] = (project / "dist").glob("*.whl")
    else:
        git = ["git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
            subprocess.run([*git, *arguments], check=True)
        target = f"git+file://{project}"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site]
    subprocess.run([*pip, target], check=True)
    shutil.rmtree(project)

    where = "from celery_sqlresults.schema.migrator import revisions; print(revisions()[0].dir)"
    environment = {**os.environ, "PYTHONPATH": str(site)}
    found = subprocess.check_output([sys.executable, "-c", where], env=environment, cwd=elsewhere)
    assert found.decode().startswith(str(site))
    assert (site / "celery_sqlresults" / "py.typed").exists()
    for folder in ("web/templates", "web/static"):
        shipped = os.listdir(site / "celery_sqlresults" / folder)
        assert sorted(shipped) == sorted(os.listdir(ROOT / "celery_sqlresults" / folder))
    assert list(site.glob("*.dist-info/licenses/LICENSE"))
    run_demo(elsewhere / "demo.py", PYTHONPATH=str(site))


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("broker", [RABBITMQ, REDIS], ids=["rabbitmq", "redis"])
def test_example_runs_on_real_servers(database, broker):
    require(is_listening(broker), "the broker")
    queue = f"sqlresults-{uuid.uuid4().hex}"
    try:
        backend = f"sqlresults+{database.url}"
        run_demo(ROOT / "examples/demo.py", RESULT_BACKEND=backend, BROKER_URL=broker, QUEUE=queue)
    finally:
        with kombu.Connection(broker) as connection:
            bound = kombu.Queue(queue, kombu.Exchange(queue), queue)(connection)
            bound.declare()
            bound.delete()
            bound.exchange.delete()
