"""Real workers in processes of their own, with a client app to drive them."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path
from types import SimpleNamespace

import psutil

from examples import folder_broker

from . import released, workload
from .databases import RABBITMQ, REDIS, is_listening, require
from .servers import wait_until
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
    def __init__(self, url, folder, generic=False, rabbitmq=False, **conf):
        self.folder = folder
        self._processes = []
        self._prefix = f"sqlresults-{uuid.uuid4().hex}:"
        self.conf = {
            **(self._rabbitmq() if rabbitmq else self._broker()),
            "result_backend": f"sqlresults+{url}",
            "test_folder": str(folder),
            "test_generic": generic,
            "worker_lost_wait": 0.5,
            **conf,
        }
        self.app = make_app(self.conf)
        self.tasks = SimpleNamespace(**self.app.tasks)

    def _rabbitmq(self):
        require(is_listening(RABBITMQ), "RabbitMQ")
        return {
            "broker_url": RABBITMQ,
            "task_default_queue": self._prefix.rstrip(":"),
            "worker_enable_remote_control": False,
        }

    def _broker(self):
        if is_listening(REDIS):
            options = {"global_keyprefix": self._prefix, "polling_interval": 0.2}
            return {"broker_url": REDIS, "broker_transport_options": options}
        (queue := self.folder / "broker").mkdir()
        return folder_broker.settings(queue)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        print(self.log()[-6000:])  # pytest shows it if the test failed
        if self.conf["broker_url"] == RABBITMQ:
            self._delete_queues()
        self.app.close()
        if is_listening(REDIS):
            import redis

            with redis.Redis.from_url(REDIS) as client:
                for key in client.scan_iter(self._prefix + "*", 1000):
                    client.delete(key)

    def _delete_queues(self):
        with self.app.connection_for_write() as connection:
            channel, name = connection.default_channel, self.conf["task_default_queue"]
            channel.exchange_delete(name)
            for queue in (name, self.app.backend.services.fallback_queue.queue.name):
                channel.queue_delete(queue)

    def kept(self):
        """How many outcomes are waiting in the broker."""
        fallback_queue = self.app.backend.services.fallback_queue
        with fallback_queue.connected() as connection:
            return fallback_queue.queue(connection).queue_declare().message_count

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
