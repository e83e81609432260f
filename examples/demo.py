"""Start a worker, run a task, a failure, a group and a chord, and print the stored rows.

By default it uses SQLite and a folder as the broker, and removes both afterwards. Set
RESULT_BACKEND and BROKER_URL to run it on servers. With --browse it then serves the web page.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from celery import chord, group

CELERY = [sys.executable, "-m", "celery", "--workdir", str(Path(__file__).parent), "-A", "tasks"]


def run_tasks():
    from tasks import add, divide, total

    print("task:   ", add.delay(2, 3).get(timeout=60))
    print("failure:", repr(divide.delay(1, 0).get(timeout=60, propagate=False)))
    print("group:  ", group(add.s(n, n) for n in (1, 2, 3))().get(timeout=60))
    print("chord:  ", chord([add.s(1, 2), add.s(3, 4)], total.s())().get(timeout=60))
    print(flush=True)


def browse(port):
    from tasks import count_stock, fetch, report, total

    group(fetch.s(page=n) for n in (1, 2, 3))().get(timeout=60, propagate=False)
    counts = group(count_stock.s(warehouse) for warehouse in ("north", "south", "west"))
    workflow = (counts | total.s() | report.s()).delay()
    workflow.get(timeout=60, propagate=False)
    print("\nThree fetch tasks have failed. They will succeed if you retry them.")
    print("So has a workflow. Open the failed tasks.count_stock and resume it.", flush=True)
    server = subprocess.Popen([*CELERY, "sqlresults", "web", "--port", port])
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(server.wait())
    except KeyboardInterrupt:
        server.terminate()
        server.wait()


def main(scratch, port):
    os.environ.setdefault("RESULT_BACKEND", f"sqlresults+sqlite:///{scratch / 'results.db'}")
    if "BROKER_URL" not in os.environ:
        (scratch / "broker").mkdir()
        os.environ.update(BROKER_URL="filesystem://", BROKER_FOLDER=str(scratch / "broker"))
    os.environ["DEMO_FOLDER"] = str(scratch)
    options = ["--concurrency=2", "--without-mingle", "--without-gossip"]
    with open(scratch / "worker.log", "w+") as log:
        worker = subprocess.Popen([*CELERY, "worker", *options], stdout=log, stderr=log)
        try:
            run_tasks()
            subprocess.run([*CELERY, "sqlresults", "list"], check=True)
            if port:
                browse(port)
        except Exception:
            print(Path(log.name).read_text(), file=sys.stderr)
            raise
        finally:
            worker.terminate()
            worker.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--browse", nargs="?", const="5556", metavar="PORT")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), parser.parse_args().browse)
