"""What a worker does about the database as it starts, however it is started."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.fleet import ROOT
from tests.support.members import has_worker
from tests.support.relay import Relay
from tests.support.servers import TIMEOUT, Postgres, wait_until


def test_quiet_worker_with_a_wrong_password_exits(private, make_fleet):
    server = private(Postgres, password="hunter2")
    fleet = make_fleet(server)
    wrong = "sqlresults+" + server.url.replace("hunter2", "hunter3")
    worker = fleet.start("worker", "-P", "solo", result_backend=wrong)
    assert worker.wait(TIMEOUT) != 0
    assert ("authentication failed" in fleet.log(), "hunter3" in fleet.log()) == (True, False)


FROM_PYTHON = """
import celery_sqlresults
from tests.support.workload import app

app.Worker(quiet={quiet}, concurrency=1, without_mingle=True, loglevel="info").start()
"""


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("quiet", [True, False])
def test_worker_from_python_starts_in_an_outage_and_joins_without_a_task(
    database, make_fleet, quiet
):
    fleet = make_fleet(database)
    with Relay(database.url) as relay, open(fleet.folder / "log", "a") as log:
        relay.go_down()
        conf = fleet.conf | {"result_backend": f"sqlresults+{relay.url}"}
        worker = subprocess.Popen(
            [sys.executable, "-c", FROM_PYTHON.format(quiet=quiet)],
            cwd=ROOT,
            env=os.environ | {"TEST_APP": json.dumps(conf), "C_FORCE_ROOT": "1"},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        fleet._processes.append(worker)
        fleet.wait_logged(" ready.")
        relay.come_back()
        wait_until(lambda: has_worker(fleet.app), "the worker to reach the database")
