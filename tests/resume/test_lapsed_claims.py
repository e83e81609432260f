"""A chord is resumed after an outage kept the worker that failed it from closing it."""

import pytest

from celery_sqlresults.chords.ending import Claims
from celery_sqlresults.chords.failed import FailedChords
from tests.support.members import Members, rows_left


@pytest.fixture
def unclosed(database, make_app, monkeypatch):
    """A chord whose body has been failed and whose claim has lapsed, and the close it is owed."""
    chord, closes = Members(make_app(result_extended=True), 2), []
    chord.succeed(0, "a")
    with monkeypatch.context() as patch:
        patch.setattr(Claims, "close", lambda _, chord_id, close: closes.append(close))
        chord.app.backend.mark_as_failure(chord.ids[1], KeyError(1), request=chord.request(1))
    assert chord.app.backend.get_state(chord.body.id) == "FAILURE"
    database.sql("UPDATE celery_taskmeta_chords SET claim = NULL")
    return chord, *closes


def reopen(chord):
    services = chord.app.backend.services
    failed = FailedChords(services.store, services.hooks)
    return services.database.run(
        lambda connection: failed.reopen(connection, chord.id, [chord.ids[1]]), transaction=True
    )


def test_late_close_leaves_a_resumed_chord_open(unclosed):
    chord, close = unclosed
    assert reopen(chord)
    close()
    chord.succeed(1, "b")
    assert chord.sent == [["a", "b"]]


@pytest.mark.parametrize("closer", ["its worker", "the sweep"])
def test_chord_that_is_closed_late_can_be_resumed(unclosed, database, closer):
    chord, close = unclosed
    if closer == "its worker":
        close()
    else:
        chord.app.backend.services.chords.member_counted(chord.id)
    assert rows_left(database) == 0
    assert reopen(chord)
    chord.succeed(1, "b")
    assert chord.sent == [["a", "b"]]
