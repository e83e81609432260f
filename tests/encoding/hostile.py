"""Rows made to cost their reader, and a fuzzer for more. It reads them in 1 GB, 5 s each.

python -m tests.encoding.hostile [pickles to fuzz] [seed]
"""

import collections
import configparser  # noqa: F401 - a pickle may use the errors of any module that is loaded
import datetime
import io
import json
import pickle
import random
import resource
import signal
import sys
import time
import uuid
import zlib
from decimal import Decimal
from fractions import Fraction

from celery import Celery
from kombu.exceptions import ContentDisallowed, DecodeError

from celery_sqlresults.encoding import compression
from celery_sqlresults.encoding.codec import Codec

MSGPACK = "application/x-msgpack"


def literal(value):
    """The instructions for a value, with nothing in the memo."""
    pickler = pickle.Pickler(written := io.BytesIO(), 3)
    pickler.fast = True
    pickler.dump(value)
    return written.getvalue()[2:-1]


def name(path):
    return b"c%s\n%s\n" % tuple(path.encode().rsplit(b".", 1))


def call(path, *arguments):
    return name(path) + b"(" + b"".join(arguments) + b"tR"


def whole(instructions):
    return b"\x80\x04" + instructions + b"."


def doubled(times, first=0, seed=b"K\x01"):
    """t = (t, t), so many times over."""
    return seed + b"".join(b"\x94h%c\x86" % (first + n) for n in range(times))


def in_set(*members):
    return b"\x8f(" + b"".join(members) + b"\x90"


def nested(path, depth, inner=b"N"):
    return name(path) * depth + inner + b"\x85R" * depth


def packed(plain):
    return compression.MARKER + b"application/x-gzip\0" + zlib.compress(plain)


def rows():
    """Each row's name, with its payload and, for some, a content type."""
    deep = b")" + b"\x85" * 200_000
    huge = call("decimal.Decimal", literal("1e9999999"))
    colliding = [literal(n * (2**61 - 1)) for n in range(60_000)]
    long = literal(random.Random(1).getrandbits(4_000_000))
    yield "deep tuple", whole(deep)
    yield "deep tuple in a set", whole(in_set(deep))
    yield "deep list", whole(b"]" * 200_000 + b"a" * 199_999)
    yield "deep deque", whole(call("collections.deque") * 50_000 + b"a" * 49_999)
    yield "deep slice", whole(nested("builtins.slice", 100_000))
    yield "list in itself", whole(b"]\x94h\x00a")
    yield "doubled", whole(doubled(60))
    yield "doubled in a set", whole(in_set(doubled(60)))
    yield "doubled as a key", whole(b"}" + doubled(60) + b"Ns")
    yield "doubled twice", whole(in_set(doubled(60), doubled(60, first=60)))
    yield "doubled in an error", whole(call("builtins.KeyError", doubled(60)))
    yield "doubled text", whole(doubled(16, seed=literal("x" * 100_000)))
    yield "long text far down", whole(doubled(12, seed=literal("x" * 9000)) + b"\x85" * 900)
    late = b"".join(b"h%c(h%ch%ce" % (n, n + 1, n + 1) for n in range(60))
    yield "doubled after sharing", whole(b"(" + b"]\x94" * 61 + late + b"t")
    yield "quoted over and over", whole(nested("configparser.NoSectionError", 60, literal("\\'")))
    yield "int of a Decimal", whole(call("builtins.int", huge))
    yield "Fraction of a Decimal", whole(call("fractions.Fraction", huge))
    yield "Decimal in an error", whole(call("subprocess.CalledProcessError", huge, b"N"))
    yield "Decimal of a long int", whole(call("decimal.Decimal", long))
    yield "Fraction of long ints", whole(call("fractions.Fraction", long, literal(3**2_000_000)))
    yield "colliding members", whole(in_set(*colliding))
    yield "colliding Counter", whole(call("collections.Counter", b"](%se" % b"".join(colliding)))
    leaves = b"](" + literal(b"a\0") + b"\x94" + b"h\x00" * 2000 + b"e"
    groups = b"](NN\x86" + leaves + b"\x86\x94" + b"h\x01" * 2000 + b"e"
    yield (
        "millions of results",
        whole(call("celery.result.result_from_tuple", b"NN\x86%s\x86" % groups)),
    )
    yield "long path", packed(whole(call("pathlib.PurePosixPath", literal("a/" * 30_000_000))))
    yield "huge memo index", whole(b"Nr\xff\xff\xff\x7f")
    yield "huge bytearray", whole(b"\x96" + (2**40).to_bytes(8, "little"))
    yield "compressed sets", packed(whole(b"\x8f" * 7_000_000))
    yield "deep JSON", b"[" * 200_000 + b"]" * 200_000
    yield "long JSON number", b"9" * 2_000_000
    yield "JSON Decimal", b'{"__type__": "decimal", "__value__": "1e9999999"}'
    yield "compressed JSON lists", packed(b"[" + b"[]," * 20_000_000 + b"0]")
    yield "compressed wide text", packed('"\U0001f600'.encode() + b"a" * 130_000_000 + b'"')
    yield "deep msgpack", b"\x91" * 200_000 + b"\x00", MSGPACK
    yield "msgpack's claims", (b"\xdd" + (10**6).to_bytes(4, "big")) * 1000 + bytes(10**6), MSGPACK
    yield "compressed msgpack", packed(b"\xdd\x01\x00\x00\x00" + b"\x80" * 2**24), MSGPACK


MODULES = {
    "builtins": "int str set frozenset slice complex bytearray getattr KeyError OSError",
    "collections": "deque Counter OrderedDict defaultdict",
    "datetime": "datetime timedelta timezone",
    "celery.result": "AsyncResult GroupResult result_from_tuple",
}
NAMES = [
    *(f"{module}.{each}" for module, names in MODULES.items() for each in names.split()),
    *("decimal.Decimal", "fractions.Fraction", "uuid.UUID", "pathlib.PurePosixPath", "pytz._p"),
    *("ipaddress.IPv6Address", "zoneinfo.ZoneInfo", "_codecs.encode"),
    "configparser.NoSectionError",
]
ATOMS = [
    *(None, 0, -1, 10**9, 2**64, 7**5000, 1e308, "", "UTC", "int", "1e9999999", "9/7", "x" * 9000),
    *(b"", b"ab", Decimal("1e99999"), Fraction(1, 3), uuid.UUID(int=1), datetime.timedelta(1)),
    *([], {}, set(), collections.deque(), collections.OrderedDict(), KeyError(1)),
]


def fuzzed(count, seed):
    """Programs that mostly keep their stack in order, so that they run far enough to matter."""
    chance, atoms = random.Random(seed), [literal(each) for each in ATOMS]

    def value(depth):
        nonlocal remembered
        if depth == 0 or chance.random() < 0.2:
            recall = remembered and chance.random() < 0.4
            return b"j" + index(chance.randrange(remembered)) if recall else chance.choice(atoms)
        made = b"".join(value(depth - 1) for _ in range(chance.choice([1, 1, 2, 2, 3])))
        before, after = chance.choice(
            [
                *[(name(chance.choice(NAMES)) + b"(", b"tR")] * 4,
                *[(b"(", b"t"), (b"](", b"e"), (b"\x8f(", b"\x90"), (b"(", b"\x91")],
                *[(b"}(", b"tNs"), (b"(", b"at"), (b"(", b"bt"), (b"(", b"st")],
                (name("uuid.UUID") + b")\x81}" + literal("int") + b"(", b"tsb"),
            ]
        )
        times = chance.choice([1] * 12 + [30, 900, 3000])
        made = before * times + made + after * times
        for _ in range(chance.choice([0] * 6 + [5, 12, 17, 60])):
            made += b"\x94j" + index(remembered) + b"\x86"
            remembered += 1
        remembered += 1
        return made + b"\x94"

    def index(number):
        return number.to_bytes(4, "little")

    for number in range(count):
        remembered = 0
        payload = bytearray(whole(value(chance.randint(1, 3))))
        if chance.random() < 0.2:
            payload[chance.randrange(2, len(payload))] = chance.randrange(256)
        yield f"fuzzed {number}", bytes(payload)


def outcome(codec, payload, content_type=None):
    try:
        value, twin = codec.loads(payload, content_type), codec.loads(payload, content_type)
    except (DecodeError, ContentDisallowed) as error:
        assert not isinstance(error.__cause__, MemoryError)
        return str(error)
    for use in (repr, str, hash, twin.__eq__):
        try:
            use(value)
        except MemoryError:
            raise
        except Exception:  # a quick error is no cost
            continue
    return "opens"


def main(count=0, seed=0):
    codec = Codec(Celery(backend="cache+memory://"), "json", ["json", "msgpack"])
    resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
    for label, *row in fuzzed(count, seed) if count else rows():
        print(label, file=sys.stderr, flush=True)
        signal.setitimer(signal.ITIMER_PROF, 5)  # of CPU time, and it ends the process
        began = time.process_time()
        print(json.dumps([label, outcome(codec, *row), time.process_time() - began]))
        signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
