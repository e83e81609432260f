import uuid

import pytest
import sqlalchemy as sa

from tests.support import citus
from tests.support.databases import Database


@pytest.fixture(scope="module")
def coordinator():
    citus.require()
    with citus.server() as url:
        yield url


@pytest.fixture
def cluster(coordinator):
    with citus.empty_database(coordinator) as url:
        yield Database("postgresql", url)


@pytest.fixture
def own_cluster():
    citus.require(private=True)
    with citus.CitusCluster(fsync="off") as cluster:
        yield cluster


@pytest.fixture
def limited_url(database, kind):
    """For a user who may only read and write the tables that exist once it is called."""
    user = f"limited_{uuid.uuid4().hex[:8]}"
    account = f"{user}@'127.0.0.1'" if kind == "mariadb" else user
    url = sa.make_url(database.url).set(username=user)
    database.sql(f"CREATE USER {account}")

    def grant(rights="SELECT, INSERT, UPDATE, DELETE", on_sequences="UPDATE"):
        if kind == "mariadb":
            database.sql(f"GRANT {rights} ON {url.database}.* TO {account}")
        else:
            database.sql(f"GRANT {rights} ON ALL TABLES IN SCHEMA public TO {user}")
            if on_sequences:
                database.sql(f"GRANT {on_sequences} ON ALL SEQUENCES IN SCHEMA public TO {user}")
        return str(url)

    yield grant
    if kind != "mariadb":
        database.sql(f"DROP OWNED BY {user}")
    database.sql(f"DROP USER {account}")


@pytest.fixture
def not_distributed(request):
    if "kind" in request.fixturenames and request.getfixturevalue("kind").name == "citus":
        pytest.skip("It needs an empty database; see test_citus.py.")
