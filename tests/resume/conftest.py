import pytest

from ..conftest import database_of
from ..support.fleet import Fleet
from .support import CONF, start_worker


@pytest.fixture(scope="module")
def shared_fleet(kind, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with (
        database_of(kind, folder) as database,
        Fleet(database.url, folder, kind == "generic", **CONF) as fleet,
    ):
        fleet.database = database
        start_worker(fleet)
        yield fleet


@pytest.fixture
def own_fleet(database, make_fleet):
    """Makes a fleet with no worker yet."""
    return lambda **conf: make_fleet(database, **CONF | conf)
