import pytest

from celery_sqlresults.operations import cached_query, monitor

from .support import Visitor


@pytest.fixture(autouse=True)
def slow_machine_is_no_outage(monkeypatch):
    monkeypatch.setattr(monitor, "PING_TIMEOUT_SECONDS", 60)
    monkeypatch.setattr(cached_query, "QUICK_SECONDS", 60)


@pytest.fixture
def app(make_app):
    return make_app(result_extended=True)


@pytest.fixture
def visitor(app):
    app.backend.get_state("makes the tables")
    return Visitor(app)
