"""Concurrent stores share a commit, and none shares another's trouble."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from celery.exceptions import BackendStoreError

from tests.support.servers import wait_until

pytestmark = pytest.mark.on("postgresql", but=("citus",))
WRITERS = 40


@pytest.fixture
def app(make_app):
    pytest.importorskip("psycopg")
    app = make_app(database_engine_options={"pool_size": 1, "max_overflow": 0})
    app.backend.mark_as_done("first", 0)
    return app


def store_at_once(app, ids):
    together = threading.Barrier(len(ids))

    def store(task_id):
        backend = app.backend
        together.wait(60)
        backend.mark_as_done(task_id, task_id)

    pool = ThreadPoolExecutor(len(ids))
    futures = {task_id: pool.submit(store, task_id) for task_id in ids}
    pool.shutdown(wait=False)
    return futures


def test_concurrent_stores_share_commits(app, database):
    ids = [f"t{n}" for n in range(5 * WRITERS)]
    for start in range(0, len(ids), WRITERS):
        [each.result(60) for each in store_at_once(app, ids[start : start + WRITERS]).values()]
    assert [meta["result"] for meta in app.backend.get_task_metas(ids).values()] == ids
    assert database.scalar("SELECT count(DISTINCT xmin::text) FROM celery_taskmeta") < len(ids)


def test_refused_row_fails_only_its_own_store(app, database):
    database.sql("ALTER TABLE celery_taskmeta ADD CHECK (task_id NOT LIKE 'bad%')")
    ids = [f"{'bad' if n % 10 == 5 else 'good'}{n}" for n in range(WRITERS)]
    errors = {key: each.exception(60) for key, each in store_at_once(app, ids).items()}
    good = {key for key in ids if key.startswith("good")}
    assert {key for key, error in errors.items() if error is None} == good
    assert all(
        isinstance(errors[key], BackendStoreError | sa.exc.IntegrityError)
        for key in errors.keys() - good
    )
    assert database.ids() == {"first", *good}


def test_locked_row_holds_up_only_its_own_store(make_app, database):
    app = make_app()
    app.backend.store_result("t20", None, "STARTED")
    with database.transaction() as holder:
        holder.execute(sa.text("SELECT FROM celery_taskmeta FOR UPDATE"))
        futures = store_at_once(app, [f"t{n}" for n in range(WRITERS)])
        wait_until(lambda: len(database.ids()) == WRITERS, "the other stores")
        assert not futures["t20"].done()
    [each.result(60) for each in futures.values()]
    assert app.backend.get_result("t20") == "t20"
