"""What the tests of outcomes do to workers and databases."""

import os
import uuid

import celery

from tests.support.servers import wait_until

# A released commit for the workers to run, to see which tests it fails.
RELEASE = os.environ.get("TEST_WORKER_RELEASE")
# From 5.7 on, Celery itself fails a task that rejects its message for good.
REJECTED = "FAILURE" if celery.VERSION >= (5, 7) else "REFUSED"
KEPT = "The broker keeps the"
WAIT_SECONDS = int(os.environ.get("TEST_WAIT_SECONDS", "60"))


def launch(fleet, where, *arguments, pool="solo", **options):
    """Starts a worker that reaches the database at `where.url`. The client goes there directly."""
    scheme = fleet.conf["result_backend"].partition("+")[0]
    options = {"release": RELEASE, "result_backend": f"{scheme}+{where.url}", **options}
    return fleet.worker(*arguments, pool=pool, **options)


def start(fleet, where, *arguments, queue=None, **options):
    """Launches a worker, and waits until it has stored a result."""
    worker = launch(fleet, where, *arguments, *(["-Q", queue] if queue else []), **options)
    assert fleet.tasks.echo.apply_async(["first"], queue=queue).get(WAIT_SECONDS) == "first"
    return worker


def stop(worker):
    worker.terminate()
    worker.wait(WAIT_SECONDS)


def begin_shutdown(fleet, worker):
    count = len(fleet.noted("shutting down"))
    worker.terminate()
    fleet.wait_noted("shutting down", count + 1)


def wait_kept(fleet, result, state="SUCCESS"):
    words = f"{KEPT} {state} of task {result.id}"
    wait_until(lambda: words in fleet.log(), f"{words!r} in the log", WAIT_SECONDS)


def leave_with_broker(fleet, relay, queue=None):
    """Takes the database away, and runs a task whose result is its own id."""
    relay.refuse()
    task_id = str(uuid.uuid4())
    result = fleet.tasks.echo.apply_async([task_id], task_id=task_id, queue=queue)
    wait_kept(fleet, result)
    return result


def wait_state(result, state):
    wait_until(lambda: result.state == state, f"{result.id} to be {state}", WAIT_SECONDS)


class SlowStores:
    """Makes PostgreSQL take `seconds`, an SQL expression, over each write of a task's row."""

    def __init__(self, database, seconds):
        self._database = database
        database.sql("CREATE SEQUENCE attempts")  # which no rollback undoes
        database.sql(
            "CREATE FUNCTION slowly() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN"
            f" PERFORM nextval('attempts'), pg_sleep({seconds}); RETURN NEW; END $$"
        )
        # Before an insert, so that a repeated upsert counts though it changes nothing.
        database.sql(
            "CREATE TRIGGER slowly BEFORE INSERT ON celery_taskmeta"
            " FOR EACH ROW EXECUTE FUNCTION slowly()"
        )

    def attempts(self):
        return self._database.scalar("SELECT last_value * is_called::int FROM attempts")
