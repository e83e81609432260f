"""The released versions, installed from git history, for scripts and workers to run in."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

COMMITS = FIRST, LATEST = "71fabce", "1649f58"
ROOT = Path(__file__).parents[2]


@functools.cache
def home(commit=FIRST):
    """A folder with the release, and its own `tests`. Dependencies are shared with us."""
    folder = Path(sys.prefix, f"sqlresults-{commit}")
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=sys.prefix) as scratch:
            installed = _install(commit, Path(scratch))
            try:
                installed.rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another test process was quicker
                    raise
    return folder


def _install(commit, scratch):
    archive, source, target = scratch / "source.tar", scratch / "source", scratch / "target"
    export = ["git", "-C", ROOT, "archive", "-o", archive, commit]
    if not shutil.which("git") or subprocess.run(export, capture_output=True).returncode:
        pytest.skip(f"commit {commit} is not in this clone's git history")
    source.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", source], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*pip, "--target", target, source], check=True)
    for name in ("tests", "examples"):
        shutil.copytree(source / name, target / name)
    return target


def _environment(commit, conf):
    return os.environ | {
        "PYTHONPATH": str(home(commit)),
        "TEST_APP": json.dumps(conf),
        "C_FORCE_ROOT": "1",
    }


def run(script, *arguments, conf, cwd=None, commit=FIRST):
    """Runs a file on the release, whose workload app has these settings. Returns its output."""
    command = [sys.executable, script, *arguments]
    environment = _environment(commit, conf)
    return subprocess.check_output(command, env=environment, cwd=cwd or home(commit), text=True)
