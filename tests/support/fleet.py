"""Real workers in processes of their own, with a client app to drive them."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil

from . import released, workload
from .databases import REDIS, is_listening, require
from .servers import wait_until
from .transports import TRANSPORTS
from .workload import make_app

ROOT = Path(__file__).parents[2]


def release_environment(release):
    """An environment with one of our released commits, or a Celery that `make test` installs."""
    if release in released.COMMITS:
        return {**os.environ, "PYTHONPATH": str(released.home(release))}
    folder = Path(sys.prefix, "celery", release)
    require(folder.exists(), f"Celery {release}")
    return {**os.environ, "PYTHONPATH": str(folder)}


def celery(*arguments, env=None, **options):
    command = [sys.executable, "-m", "celery", *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, **options)


class Fleet:
    """A client app and its workers. `broker` is a name in `transports.TRANSPORTS`."""

    def __init__(self, url, folder, generic=False, rabbitmq=False, broker=None, **conf):
        self.folder = folder
        self._processes = []
        usual = "redis" if is_listening(REDIS) else "folder"
        self.broker = TRANSPORTS[broker or ("rabbitmq" if rabbitmq else usual)](folder)
        self.conf = {
            **self.broker.conf,
            "result_backend": f"sqlresults+{url}",
            "test_folder": str(folder),
            "test_generic": generic,
            "worker_lost_wait": 0.5,
            **conf,
        }
        self.app = make_app(self.conf)
        self.tasks = SimpleNamespace(**self.app.tasks)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        print(self.log()[-6000:])  # pytest shows it if the test failed
        self.broker.clean_up(self._queues())
        self.app.close()

    def _queues(self):
        yield self.app.conf.task_default_queue
        if self.conf["result_backend"].startswith("sqlresults+"):
            yield self.fallback_queue

    @property
    def fallback_queue(self):
        """The name of the queue in which the broker keeps outcomes."""
        return self.app.backend.services.fallback_queue.name

    def kept(self):
        """How many outcomes are waiting in the broker."""
        return self.broker.count(self.app, self.fallback_queue)

    def wait_logged(self, words, count=1):
        wait_until(lambda: self.log().count(words) >= count, f"{count} of {words!r} in the log")

    def start(self, *arguments, release=None, **conf):
        environment = release_environment(release) if release else dict(os.environ)
        environment |= {"TEST_APP": json.dumps(self.conf | conf), "C_FORCE_ROOT": "1"}
        # From the root, today's package would hide a release of ours.
        is_ours = release in released.COMMITS
        cwd, module = (Path(__file__).parent, "workload") if is_ours else (ROOT, workload.__name__)
        with open(self.folder / "log", "a") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "celery", "-q", "-A", module, *arguments],
                cwd=cwd,
                env=environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes.append(process)
        return psutil.Process(process.pid)

    def worker(self, *arguments, pool="prefork", concurrency=2, **options):
        name = f"w{len(self._processes)}@test"
        process = self.start(
            *("worker", "-n", name, "-P", pool, "-c", str(concurrency), "-l", "info"),
            *("--without-mingle", "--without-gossip", "--without-heartbeat", *arguments),
            **options,
        )

        def ready():
            assert self._processes[-1].poll() is None, self.log()
            return f"{name} ready" in self.log()

        wait_until(ready, "the worker to start")
        return process

    def log(self):
        path = self.folder / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def open_gate(self, gate):
        (self.folder / gate).touch()

    def noted(self, label):
        path = self.folder / "ledger"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [value for name, value in map(json.loads, lines) if name == label]

    def wait_noted(self, label, count=1):
        wait_until(lambda: len(self.noted(label)) >= count, f"{count} of {label!r}")
        return self.noted(label)
