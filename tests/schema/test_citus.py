"""Distributed tables. All but the refusal is skipped without Citus."""

import pytest

from celery_sqlresults import SchemaError, migrate, migration_sql
from celery_sqlresults.db.dialects import Citus
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.fixtures.make import read_back
from tests.schema.test_schema import BACK_TO_SECOND_REVISIONS, apply_script
from tests.support import citus

KEYS = {
    "celery_taskmeta": "task_id",
    "celery_tasksetmeta": "taskset_id",
    "celery_taskmeta_chords": "chord_id",
    "celery_taskmeta_members": "chord_id",
    "celery_taskmeta_adoption": "<none>",  # a copy on every node
    "celery_taskmeta_version": "<none>",
}


def distribution(cluster):
    return dict(cluster.sql("SELECT table_name::text, distribution_column FROM citus_tables"))


@pytest.mark.on("sqlite", "postgresql", "mariadb", but=("citus",))
def test_any_other_server_is_refused_with_nothing_changed(app, database):
    for attempt in (migrate, migration_sql):
        with pytest.raises(SchemaError, match="needs PostgreSQL with the Citus extension"):
            attempt(app, distribute=True)
    assert database.tables() == set()


@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize("release", [None, "5.3", "5.7"])
def test_new_and_filled_tables_are_distributed(cluster, release, printed):
    before = release and load(cluster, release)
    app = app_for(cluster.url)
    if printed:
        apply_script(cluster, migration_sql(app, distribute=True))
    else:
        migrate(app, distribute=True)
    assert distribution(cluster) == KEYS
    assert migration_sql(app, distribute=True) == ""
    assert isinstance(app.backend.services.store.dialect, Citus)
    assert not release or read_back(app) == before
    assert cluster.scalar("SELECT pg_relation_size('celery_taskmeta')") == 0  # the coordinator's


def test_odd_names_are_distributed(cluster):
    name = "a\"b'c%s:e " + "x" * 50
    conf = {"database_table_names": {"task": name}, "database_table_schemas": {"task": "The Q"}}
    app = app_for(cluster.url, **conf)
    migrate(app, distribute=True)
    assert (len(distribution(cluster)), migration_sql(app, distribute=True)) == (6, "")


def test_later_migrations_reach_the_shards(cluster):
    citus.distribute(cluster.url)
    cluster.sql("ALTER TABLE celery_taskmeta DROP COLUMN exc_type, DROP COLUMN expires_after")
    cluster.sql(BACK_TO_SECOND_REVISIONS)
    cluster.sql("INSERT INTO celery_taskmeta (id, task_id) VALUES (0, 'old')")
    app = app_for(cluster.url)
    assert not app.backend.services.store.layout.absent
    assert "CREATE INDEX CONCURRENTLY" in migration_sql(app)
    migrate(app)
    assert migration_sql(app) == ""
    assert cluster.sql("SELECT exc_type FROM celery_taskmeta WHERE task_id = 'old'") == [(None,)]
