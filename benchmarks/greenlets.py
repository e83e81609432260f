"""Prints the milliseconds that 200 greenlets take to store ten results each, for latency.py."""

from gevent import monkey

monkey.patch_all()

import time  # noqa: E402
import uuid  # noqa: E402

import gevent  # noqa: E402

from .app import app  # noqa: E402


def store():
    for _ in range(10):
        app.backend.store_result(str(uuid.uuid4()), {"answer": 42}, "SUCCESS")


if __name__ == "__main__":
    for _ in ("warm up", "measure"):
        started = time.perf_counter()
        gevent.joinall([gevent.spawn(store) for _ in range(200)], raise_error=True)
    print((time.perf_counter() - started) * 1000)
