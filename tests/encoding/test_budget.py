"""No row costs a reader that refuses pickle much more than its size, and honest rows still open."""

import collections
import datetime as dt
import json
import pickle
import subprocess
import sys
import uuid
from decimal import Decimal

import pytest
from celery.backends.base import unpickle_backend
from celery.result import AsyncResult, GroupResult
from hypothesis import given, settings
from hypothesis import strategies as st
from kombu import serialization
from kombu.exceptions import DecodeError
from kombu.utils import json as kombu_json

from celery_sqlresults.encoding import budget, compression
from celery_sqlresults.encoding.codec import Codec
from tests.support.fleet import ROOT

from .test_codec import APP, JSON_ONLY, Call

TRUSTING = Codec(APP, "json", ["json", "pickle"])
capped = pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")


def read_under_caps(*arguments):
    command = [sys.executable, "-m", "tests.encoding.hostile", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]
    return {label: outcome for label, outcome, _ in map(json.loads, done.stdout.splitlines())}


@capped
@pytest.mark.slow
def test_hostile_rows_are_refused_within_5_seconds_and_1_gb():
    outcomes = read_under_caps()
    assert [label for label, outcome in outcomes.items() if outcome == "opens"] == []
    assert "nested more than 1000 deep" in outcomes["deep tuple in a set"]
    assert "expands to far more than its size" in outcomes["doubled in a set"]
    assert "holds itself" in outcomes["list in itself"]
    assert "result_accept_content" in outcomes["int of a Decimal"]


@capped
@pytest.mark.slow
def test_fuzzed_pickles_stay_within_5_seconds_and_1_gb():
    outcomes = list(read_under_caps("400", "1").values())
    assert outcomes.count("opens") > 40
    assert sum("too costly" in each for each in outcomes) > 40


KEYS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
    | st.binary() | st.uuids() | st.datetimes() | st.fractions() | st.decimals(allow_nan=False),
    lambda inner: st.frozensets(inner, max_size=3) | st.lists(inner, max_size=5).map(tuple),
    max_leaves=5,
)  # fmt: skip
VALUES = st.recursive(
    KEYS | st.sets(KEYS, max_size=3),
    lambda inner: st.one_of(
        inner.map(lambda shared: [shared, shared]),
        st.lists(inner, max_size=3).map(collections.deque),
        st.dictionaries(KEYS, inner, max_size=3),
        st.dictionaries(KEYS, inner, max_size=3).map(collections.OrderedDict),
    ),
    max_leaves=5,
)


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(VALUES, st.integers(2, 5))
def test_plain_pickle_opens_as_python_opens_it(value, protocol):
    opened = JSON_ONLY.loads(pickle.dumps(value, protocol))
    assert (opened, type(opened)) == (value, type(value))


@pytest.mark.parametrize(
    "make",
    [
        lambda: [[0] * 1000] * 1000,
        lambda: {n: (dt.date(2020, 1, 1), Decimal(n), uuid.UUID(int=n)) for n in range(20_000)},
        lambda: ["x" * 20_000_000] * 2,
        lambda: 1 << 10_000_000,
    ],
    ids=["shared rows", "records", "text", "integer"],
)
def test_large_honest_pickle_opens(make):
    value = make()
    assert bool(JSON_ONLY.loads(pickle.dumps(value)) == value)


def test_large_group_opens_as_celery_5_6_pickled_it():
    """Each member carries the backend, and the same chain of parents."""
    backend = Call(unpickle_backend, (dict, (), {"dburi": "x" * 200, "engine_options": {}}))
    parent = None
    for step in range(5):
        parent = Call(AsyncResult, (f"step {step}", backend, None, None, parent))
    members = [
        Call(AsyncResult, (str(uuid.uuid4()), backend, None, None, parent)) for _ in range(10_000)
    ]
    group = JSON_ONLY.loads(pickle.dumps(Call(GroupResult, ("group", members))))
    assert (len(group), group[-1].parent.id) == (10_000, "step 4")


def test_pickled_error_keeps_its_attributes():
    error = OSError(2, "gone", "a.txt")
    error.during = KeyError("k")
    opened = JSON_ONLY.loads(pickle.dumps(error))
    assert (str(opened), repr(opened.during)) == (str(error), "KeyError('k')")


def test_app_that_accepts_pickle_has_no_budget():
    loop = []
    loop.append(loop)
    opened = TRUSTING.loads(pickle.dumps(loop))
    assert opened[0] is opened
    assert TRUSTING.loads(TRUSTING.dumps(Decimal("1e9999999"))) == Decimal("1e9999999")


def test_value_that_no_reader_would_inflate_is_stored_plain(monkeypatch):
    gzip, value = Codec(APP, "json", ["json"], "gzip"), [[]] * 100_000
    compressed = gzip.dumps(value)
    monkeypatch.setattr(budget, "_BASE_MEMORY_BYTES", 10**6)
    with pytest.raises(DecodeError, match="inflates to far more"):
        JSON_ONLY.loads(compressed)
    assert not gzip.dumps(value).startswith(compression.MARKER)
    assert JSON_ONLY.loads(gzip.dumps(value)) == TRUSTING.loads(compressed) == value


@pytest.mark.parametrize(
    "value", [None, 1.5, "\xe9\ud800", {"a": [b"\xff", Decimal(1), dt.date.min]}, {"__type__": 1}]
)
def test_json_is_kombus(value):
    assert JSON_ONLY.dumps(value) == kombu_json.dumps(value).encode()
    assert JSON_ONLY.loads(JSON_ONLY.dumps(value)) == value


def test_json_serializer_that_the_app_registered_is_used():
    serialization.register("json", lambda _: "mine", lambda text: text.upper(), "application/json")
    try:
        assert JSON_ONLY.loads(JSON_ONLY.dumps(1)) == b"MINE"
    finally:
        serialization.register_json()
