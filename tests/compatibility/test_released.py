"""The releases' data opens whole, and their clients and workers run beside today's."""

import json
import pickle

import pytest
from celery.exceptions import ChordError

from celery_sqlresults import DatabaseBackend, SchemaError, ValueTooLargeError, migrate
from tests.conftest import app_for
from tests.support import released
from tests.support.databases import Database
from tests.support.servers import wait_until
from tests.support.workload import make_app

from . import scenes, stored


def begin_on_release(release, fleet, plans):
    arguments = map(json.dumps, plans)
    printed = released.run(scenes.__file__, "chords", *arguments, conf=fleet.conf, commit=release)
    return {plan[0]: chords for plan, chords in zip(plans, json.loads(printed), strict=True)}


def assert_each_ends_once(fleet, database, begun):
    for label, chords in begun.items():
        for name, expected in scenes.CHORDS.items():
            assert fleet.app.AsyncResult(chords[name]).get(timeout=60) == expected, (label, name)
        with pytest.raises(ChordError, match=label):
            fleet.app.AsyncResult(chords["failing"]).get(timeout=60)
    count = "SELECT count(*) FROM celery_taskmeta_chords"
    wait_until(lambda: not database.scalar(count), "the chords to be deleted")
    errbacks = fleet.wait_noted("errback", len(begun))
    for label in begun:
        bodies = {name: fleet.noted(f"{label} {name}") for name in [*scenes.CHORDS, "failing"]}
        assert bodies == {name: [each] for name, each in scenes.CHORDS.items()} | {"failing": []}
        assert sum(label in each for each in errbacks) == 1


@pytest.mark.on(*stored.KINDS, but=("mysql", "citus"))
def test_stored_rows_open_before_and_after_migrating(database):
    stored.load(database)
    app = app_for(database.url, **scenes.ACCEPT)
    scenes.check_rows(app)
    migrate(app)
    app.backend.mark_as_done("later", 1)
    assert app.backend.get_result("later") == 1
    scenes.check_rows(app_for(database.url, **scenes.ACCEPT))


@pytest.mark.on("postgresql", "mariadb", but=("mysql", "citus"))
def test_stored_chords_are_finished(database, make_fleet):
    snapshot = stored.load(database)
    fleet = make_fleet(database)
    with fleet.app.producer_or_acquire() as producer:
        queue = fleet.app.amqp.queues["celery"]
        for message in snapshot["queued"]:
            producer.publish(**message, routing_key="celery", declare=[queue], serializer="json")
    fleet.worker()
    assert_each_ends_once(fleet, database, {"stored": snapshot["chords"]})


def test_stored_pickles_load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snapshot = stored.load(Database("sqlite", f"sqlite:///{tmp_path / stored.SQLITE_FILE}"))
    app = app_for(f"sqlite:///{stored.SQLITE_FILE}", **scenes.ACCEPT)
    monkeypatch.setattr("celery._state._tls.current_app", app)
    loaded = {name: pickle.loads(bytes.fromhex(each)) for name, each in snapshot["pickles"].items()}
    assert type(loaded["backend"]) is DatabaseBackend
    assert loaded["backend"].get_result("value") == loaded["result"].get(timeout=30) == scenes.VALUE
    assert loaded["group"].get(timeout=30) == [[1], [[1]]]
    assert list(map(type, loaded["errors"])) == [SchemaError, ValueTooLargeError]


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("writer", ["released", "today"])
def test_rows_cross_on_todays_tables(database, writer):
    database.start_without_tables()  # that version cannot write to distributed ones
    conf = {"result_backend": f"sqlresults+{database.url}", **scenes.ACCEPT}
    migrate(make_app(conf))
    if writer == "released":
        released.run(scenes.__file__, "write", conf=conf)
    else:
        scenes.write_rows(make_app, conf)
        released.run(scenes.__file__, "check", conf=conf)
    scenes.check_rows(make_app(conf))


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("release", released.COMMITS)
def test_workers_of_both_versions_share_chords(database, make_fleet, release):
    database.start_without_tables()
    fleet = make_fleet(database)
    fleet.worker("-Q", "celery,old", release=release)
    fleet.worker("-Q", "celery,new")

    def plans(client):
        """Each version's worker has the last member of half the chords."""
        for early, late in [("old", "new"), ("new", "old")]:
            yield f"{client} client, {late} last", {"queue": early}, {"queue": late, "countdown": 1}

    begun = begin_on_release(release, fleet, list(plans("old")))
    begun |= {plan[0]: scenes.begin_chords(fleet.app, *plan) for plan in plans("new")}
    assert_each_ends_once(fleet, database, begun)


@pytest.mark.slow
@pytest.mark.on("postgresql")
def test_chords_that_the_latest_release_left_open_are_finished(database, make_fleet):
    database.start_without_tables()
    fleet = make_fleet(database)
    queues = {"queue": "early"}, {"queue": "late"}
    begun = begin_on_release(released.LATEST, fleet, [("polled", *queues)])
    old = fleet.worker("-Q", "early", release=released.LATEST)
    heartbeats = "SELECT count(*) FROM celery_taskmeta_adoption WHERE kind LIKE 'w%'"
    wait_until(lambda: database.scalar(heartbeats), "its worker to be seen")
    begun |= begin_on_release(released.LATEST, fleet, [("counted", *queues)])
    # Six chords of each set have a member that is wholly on the early queue.
    started = "SELECT count(DISTINCT chord_id) FROM celery_taskmeta_members WHERE status <> ''"
    wait_until(lambda: database.scalar(started) >= 6 * len(begun), "their early members")
    old.terminate()
    wait_until(lambda: old.status() == "zombie", "its worker to exit")
    fleet.worker("-Q", "celery,early,late")
    assert_each_ends_once(fleet, database, begun)
