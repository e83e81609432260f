"""Run real workers and clients under faults, then check the backend's guarantees."""

import argparse
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.support import released

from . import checks, faults, gauges, report, sabotage
from .history import History
from .ledger import now
from .stage import BROKERS, DATABASES, Aborted, Stage


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    add = parser.add_argument
    add("database", choices=DATABASES)
    add("--driver", help="such as pymysql (default: the one that the backend prefers)")
    add("--broker", choices=BROKERS, default="redis", help="quorum is RabbitMQ 4 (default: redis)")
    version = parser.add_mutually_exclusive_group().add_argument
    version("--upgrade", action="store_true", help="begin by replacing the last release's workers")
    version("--release", choices=[released.LATEST], help="run it instead, to see the checks fail")
    add("--seed", type=int, default=1, help="fixes the jobs and the faults (default: 1)")
    add("--tasks", type=int, default=50_000, help="executions, at least (default: 50000)")
    add("--widest", type=int, default=12, help="tasks in the largest group (default: 12)")
    add("--faults", type=int, default=50, help="faults to inject (default: 50)")
    add("--fault", action="append", choices=faults.KINDS, help="only these kinds; repeatable")
    add("--max-seconds", type=int, default=1800, help="fail after this long (default: 1800)")
    add("--sabotage", action="append", default=[], choices=sabotage.KINDS, help="repeatable")
    options = parser.parse_args()
    if options.tasks < 1000 or options.faults < 0 or options.max_seconds < 1:
        parser.error("the least that can be judged is --tasks 1000 --faults 0 --max-seconds 1")
    if options.widest < 1:
        parser.error("--widest must be at least 1")
    return options


def soak(options, folder):
    """Return the run's history, if it got as far as having one, and its violations."""
    found = {}
    with Stage(options, folder) as stage:
        try:
            stage.start()
            with gauges.sampling(stage):
                faults.Faults(stage).run()
            stage.drain()
        except Aborted as error:
            found["the run finishes (work in flight counts as lost below)"] = [str(error)]
        if not stage.ledger.executions():
            return None, found
        history = History(stage.ledger.read(), stage.results(), stage.chord_rows(), stage.kinds)
    return history, found | checks.violations(history)


def main():
    options, start = parse(), now()
    for name, servers in ((options.database, DATABASES), (options.broker, BROKERS)):
        if not servers[name].available():
            print(f"SKIPPED: no {name} server is installed")
            return 0
    for signum in (signal.SIGTERM, signal.SIGHUP):  # unwind, so that the servers are stopped
        signal.signal(signum, lambda number, _: sys.exit(128 + number))
    folder = Path(tempfile.mkdtemp(prefix="sqlresults-soak-"))
    print(f"Soaking {options.database} with seed {options.seed}, in {folder}", flush=True)
    passed = False
    try:
        history, found = soak(options, folder)
        report.print_violations(found)
        if history:
            report.print_figures(history)
        print(f"{'seconds':20}{now() - start:.0f}")
        passed = not found
    finally:
        if passed:
            shutil.rmtree(folder)
        print("PASSED" if passed else f"FAILED: the logs and the ledger are in {folder}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
