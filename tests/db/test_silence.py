"""A connection that has died without an error, and a statement that is only slow."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from celery_sqlresults.db import guard, pool
from celery_sqlresults.db.pool import PING_AFTER_IDLE_SECONDS
from tests.conftest import app_for
from tests.support.relay import Relay


@pytest.mark.on("postgresql", "mariadb")
def test_silent_connection_is_replaced_on_every_path(database):
    with Relay(database.url) as relay:
        app = app_for(relay.url, result_backend_always_retry=False)
        backend = app.backend
        backend.mark_as_done("t", 1)
        paths = [
            (lambda: app.AsyncResult("t").get(timeout=60), 1),
            (lambda: backend.store_result("u", 2, "SUCCESS"), 2),
            (lambda: backend.get_result("u"), 2),
        ]
        for path, expected in paths:
            relay.go_silent()
            assert path() == expected
        backend.close()


@pytest.mark.on("postgresql", "mariadb")
def test_connection_that_fell_silent_while_idle_is_replaced_for_any_statement(database):
    with Relay(database.url) as relay:
        backend = app_for(relay.url, result_backend_always_retry=False).backend
        backend.mark_as_done("t", 1)

        def in_session():
            with backend.ResultSession() as session:
                return session.query(backend.task_cls).count()

        for path in (lambda: len(list(backend.search())), in_session):
            relay.go_silent()
            time.sleep(PING_AFTER_IDLE_SECONDS)  # the idleness is the test's subject
            assert path() == 1
        backend.close()


@pytest.mark.on("postgresql", but=("citus",))
def test_slow_statement_outlasts_the_question_whether_it_was_lost(database, backend, monkeypatch):
    monkeypatch.setattr(guard, "ASK_SERVER_SECONDS", 1.1)
    monkeypatch.setattr(pool, "_IN_TRANSIT_SECONDS", 0.05)
    backend.mark_as_done("first", 1)
    database.sql(
        "CREATE FUNCTION slowly() RETURNS trigger LANGUAGE plpgsql AS "
        "'BEGIN PERFORM pg_sleep(2); RETURN NEW; END'"
    )
    database.sql(
        "CREATE TRIGGER slowly BEFORE INSERT ON celery_taskmeta "
        "FOR EACH ROW EXECUTE FUNCTION slowly()"
    )
    backend.get_state("first")
    with ThreadPoolExecutor(1) as background:
        storing = background.submit(backend.mark_as_done, "slow", 2)
        while not storing.done():  # as the reaper does, and anyone who waits for a connection
            backend.services.database.engine.pool.reclaim_abandoned()
            time.sleep(0.05)
        storing.result()
    assert database.scalar("SELECT last_value FROM task_id_sequence") == 2
