import collections
import datetime as dt
import os
import pickle
import runpy
import uuid
import zoneinfo
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kombu import compression as kombu_compression
from kombu import serialization
from kombu.exceptions import ContentDisallowed, DecodeError

from celery_sqlresults.encoding import compression
from celery_sqlresults.encoding.codec import Codec
from celery_sqlresults.runtime import kombu_internals
from tests.conftest import app_for

APP = app_for("sqlite://")
JSON_ONLY = Codec(APP, "json", ["json"])
METHODS = kombu_compression.encoders()
PLAIN = [
    {1, 2},
    frozenset("a"),
    b"\xff",
    bytearray(b"x"),
    1j,
    dt.datetime(2020, 1, 2, tzinfo=zoneinfo.ZoneInfo("Asia/Tokyo")),
    dt.datetime(2020, 1, 2, tzinfo=dt.timezone.utc),
    dt.timedelta(1),
    Decimal("1.10"),
    Fraction(1, 3),
    uuid.UUID(int=1),
    PurePosixPath("/a"),
    collections.OrderedDict(a=1),
    collections.defaultdict(list, a=[1]),
    collections.Counter("aab"),
    collections.deque([1]),
]


class Call:
    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_plain_pickle_opens_with_no_setting(protocol):
    assert JSON_ONLY.loads(pickle.dumps(PLAIN, protocol)) == PLAIN


def test_pickle_that_calls_a_function_runs_only_where_pickle_is_accepted(tmp_path):
    payload = pickle.dumps(Call(os.mkdir, (str(tmp_path / "ran"),)))
    with pytest.raises(ContentDisallowed, match=r"mkdir.*result_accept_content"):
        JSON_ONLY.loads(payload)
    assert not (tmp_path / "ran").exists()
    Codec(APP, "json", ["json", "pickle"]).loads(payload)
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "value", [Call(getattr, (int, "__class__")), Call(eval, ("1",)), Call(bytearray, (10**12,))]
)
def test_harmless_looking_builtins_are_no_way_in(value):
    with pytest.raises((ContentDisallowed, DecodeError)):
        JSON_ONLY.loads(pickle.dumps(value))


@pytest.mark.parametrize("target", [collections.Counter, Fraction, uuid.UUID, DecodeError])
def test_pickle_cannot_alter_a_class(target):
    state = pickle.dumps((None, {"planted": 1}), 2)[2:-1]
    payload = b"\x80\x02c%s\n%s\n%sb." % (
        target.__module__.encode(),
        target.__name__.encode(),
        state,
    )
    with pytest.raises(DecodeError, match="cannot be filled this way"):
        JSON_ONLY.loads(payload)
    assert not hasattr(target, "planted")


def test_unlabelled_json_opens_after_a_switch_to_msgpack():
    assert Codec(APP, "msgpack", ["msgpack", "json"]).loads(b'{"a": 1}') == {"a": 1}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_decompression_stops_at_the_limit(method, monkeypatch):
    payload = Codec(APP, "json", ["json"], method).dumps("a" * 2**25)
    assert len(JSON_ONLY.loads(payload)) == 2**25
    with pytest.raises(DecodeError, match="not valid"):
        JSON_ONLY.loads(payload[:-8])
    monkeypatch.setattr(compression, "MAX_INFLATED_BYTES", 2**24)
    with pytest.raises(DecodeError, match="limit of 16 MiB"):
        JSON_ONLY.loads(payload)


SAMPLES = [
    pickle.dumps(PLAIN),
    pickle.dumps(PLAIN, 2),
    JSON_ONLY.dumps({"a": [1, Decimal(2), dt.date(2020, 1, 2)]}),
    Codec(APP, "msgpack", None).dumps({"a": [1, 2]}),
    *(Codec(APP, "json", None, method).dumps(list(range(50))) for method in METHODS),
]


@st.composite
def damaged(draw):
    payload = bytearray(draw(st.sampled_from(SAMPLES)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(payload)))
        payload[start : start + draw(st.integers(0, 4))] = draw(st.binary(max_size=4))
    return bytes(payload)


@settings(max_examples=1500, derandomize=True, database=None, deadline=None)
@given(
    damaged() | st.binary(),
    st.sampled_from([None, "application/json", "application/x-msgpack", "text/unknown"]),
)
def test_damaged_bytes_give_a_value_or_a_serialization_error(payload, content_type):
    try:
        Codec(APP, "json", ["json", "msgpack"]).loads(payload, content_type)
    except Exception as error:
        assert isinstance(error, DecodeError | ContentDisallowed)


@pytest.mark.parametrize("name", ["_encoders", "_decoders", "_disabled_content_types"])
def test_kombu_without_a_private_name_is_refused_on_import(name, monkeypatch):
    monkeypatch.delattr(serialization.registry, name)
    with pytest.raises(ImportError, match=rf"kombu \d.*has no {name}"):
        runpy.run_path(kombu_internals.__file__)


def test_app_with_no_list_of_accepted_types_follows_kombus_disabled_ones():
    codec, payload = Codec(APP, "json", None), pickle.dumps(os.getpid)
    with pytest.raises(ContentDisallowed):
        codec.loads(payload)
    serialization.registry.enable("pickle")
    try:
        assert codec.loads(payload) is os.getpid
    finally:
        serialization.registry.disable("pickle")
