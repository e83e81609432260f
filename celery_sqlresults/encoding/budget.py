"""What one stored value may cost a reader that does not trust its rows.

A row gets a fixed allowance, about two seconds and 800 MB, and more only in step with its own
size. So a large value opens, and a small one cannot stand for a large one.
"""

import time
from decimal import Decimal

from kombu.exceptions import DecodeError

MAX_DEPTH = 1000
TEXT = (str, bytes, bytearray)

_MEMORY, _MEMORY_PER_BYTE = 800 * 10**6, 200
# Each of these can begin a value, in JSON or in msgpack.
_OPENERS = b",:[{" + bytes(range(0x80, 0x100))
_CHUNK = 2**22

# A unit of weight is what it takes to hash, compare or print one small value.
_WEIGHT, _WEIGHT_PER_STEP = 10**7, 10
_SECONDS, _SECONDS_PER_STEP = 1.5, 5e-6
_STEPS = 10**6


def too_costly(reason: str) -> DecodeError:
    return DecodeError(
        f"The stored value {reason}, so it is too costly to read. An app that has 'pickle' in "
        "result_accept_content trusts its rows, and reads them whatever they cost."
    )


def affords_inflated(plain: bytes, stored_size: int) -> bool:
    """Whether decoding this is sure to fit in the memory that its compressed size earns."""
    allowed = max(_MEMORY, _MEMORY_PER_BYTE * stored_size)
    if len(plain) * 110 <= allowed:
        return True
    # Text is held three times over, and one wide character widens all the rest.
    copies = 3 if plain.isascii() and b"\\u" not in plain else 10
    chunks = (plain[start : start + _CHUNK] for start in range(0, len(plain), _CHUNK))
    values = sum(len(chunk) - len(chunk.translate(None, _OPENERS)) for chunk in chunks)
    return copies * len(plain) + 100 * values <= allowed


def weight(value: object) -> int:
    """A number's or a string's. Converting and dividing long numbers takes quadratic time."""
    if isinstance(value, TEXT):
        return 1 + len(value) // 8
    if isinstance(value, int):
        return 1 + (value.bit_length() // 128) ** 2
    if isinstance(value, Decimal):
        return 5 + (abs(value.adjusted()) // 40) ** 2
    return 5


def check_number(value: Decimal) -> None:
    """A dozen characters can name a number that takes minutes to turn into an integer."""
    if weight(value) > _WEIGHT:
        raise too_costly(f"holds a number of {abs(value.adjusted()):,} digits")


class Budget:
    """One pickle's account. Each of its instructions is a step, which earns a little more."""

    def __init__(self, stored_size: int) -> None:
        self.steps = 0
        self.most_steps = max(_STEPS, stored_size)
        self._left = _WEIGHT + 2 * stored_size
        self._began = time.thread_time()
        self._untimed = 0

    def spend(self, amount: int) -> None:
        self._left -= amount
        self.require(0)

    def allow(self, work: int) -> None:
        """One call or hash must fit in what is left, and all of them together in the time.

        Weight alone does not foretell that: keys can be chosen to collide, for one.
        """
        self.require(work)
        self._untimed += work
        if self._untimed > 16:  # the clock is a system call
            self._untimed = 0
            if time.thread_time() - self._began > _SECONDS + self.steps * _SECONDS_PER_STEP:
                raise too_costly("takes far longer to build than its size explains")

    def require(self, amount: int) -> None:
        if amount > self._left + self.steps * _WEIGHT_PER_STEP:
            raise too_costly("expands to far more than its size")
