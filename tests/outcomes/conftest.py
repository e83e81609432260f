import pytest

from tests.support.relay import Relay


@pytest.fixture
def relay(database):
    with Relay(database.url) as relay:
        yield relay


@pytest.fixture
def fleet_on(database, make_fleet):
    """Makes a fleet that has the tasks of `endings`, on the named broker."""
    return lambda broker="redis", **conf: make_fleet(
        database, broker=broker, test_tasks="endings", **conf
    )
