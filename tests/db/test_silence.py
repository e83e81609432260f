"""A connection that has died without a word."""

import pytest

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
