"""Version 0.1.0, installed from git history, for scripts and workers to run in."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from .servers import wait_until

COMMIT = "71fabce"
ROOT = Path(__file__).parents[2]


@functools.cache
def home():
    """A folder with the release, and its own `tests.workload`. Dependencies are shared with us."""
    folder = Path(sys.prefix, f"sqlresults-{COMMIT}")
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=sys.prefix) as scratch:
            installed = _install(Path(scratch))
            try:
                installed.rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another test process was quicker
                    raise
    return folder


def _install(scratch):
    archive, source, target = scratch / "source.tar", scratch / "source", scratch / "target"
    export = ["git", "-C", ROOT, "archive", "-o", archive, COMMIT]
    if not shutil.which("git") or subprocess.run(export, capture_output=True).returncode:
        pytest.skip(f"commit {COMMIT} is not in this clone's git history")
    source.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", source], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--target", target, source], check=True)
    for name in ("tests", "examples"):
        shutil.copytree(source / name, target / name)
    return target


def _environment(conf):
    return os.environ | {
        "PYTHONPATH": str(home()),
        "TEST_APP": json.dumps(conf),
        "C_FORCE_ROOT": "1",
    }


def run(script, *arguments, conf, cwd=None):
    """Runs a file, in which `tests.workload.app` has these settings, and returns its output."""
    command = [sys.executable, script, *arguments]
    return subprocess.check_output(command, env=_environment(conf), cwd=cwd or home(), text=True)


def worker(fleet, *arguments, pool="prefork", concurrency=2, **conf):
    """Like `Fleet.worker`. It knows the tasks that the workload had at the release."""
    name = f"released{len(fleet._processes)}@test"
    command = [
        *(sys.executable, "-m", "celery", "-q", "-A", "tests.workload", "worker", "-n", name),
        *("-P", pool, "-c", str(concurrency), "-l", "info"),
        *("--without-mingle", "--without-gossip", "--without-heartbeat", *arguments),
    ]
    environment = _environment(fleet.conf | conf)
    with open(fleet.folder / "log", "a") as log:
        process = subprocess.Popen(
            command, cwd=home(), env=environment, stdout=log, stderr=log, start_new_session=True
        )
    fleet._processes.append(process)

    def ready():
        assert process.poll() is None, fleet.log()
        return f"{name} ready" in fleet.log()

    wait_until(ready, "the released worker to start")
    return psutil.Process(process.pid)
