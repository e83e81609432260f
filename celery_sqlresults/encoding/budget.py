"""Limits on the time and memory that one stored value may cost a reader.

Whoever can write a row could otherwise plant a small value that takes minutes or gigabytes to
decode. Each row gets a fixed allowance, about two seconds and 800 MB, and more only in proportion
to its stored size, so a value that really is large still opens. An app that accepts pickle trusts
its rows anyway, and has no limits.

Cost is counted as "weight": one unit is the work to hash, compare or print one small value.
"""

import time
from decimal import Decimal

from kombu.exceptions import DecodeError

MAX_DEPTH = 1000
TEXT_TYPES = (str, bytes, bytearray)

# The memory for a decompressed value is the larger of these.
_BASE_MEMORY_BYTES = 800 * 10**6
_MEMORY_BYTES_PER_STORED_BYTE = 200
# What Python needs for one decoded value, such as an empty list, and its place in a container.
_MEMORY_BYTES_PER_VALUE = 100
# Text is held as bytes, as a string and as the decoded value. One character outside ASCII can make
# the last two four times as wide.
_COPIES_OF_ASCII = 3
_COPIES_OF_WIDE_TEXT = 10
# Each of these bytes can begin a value, in JSON or in msgpack.
_VALUE_STARTS = b",:[{" + bytes(range(0x80, 0x100))
_SCAN_CHUNK_BYTES = 2**22

# A pickle's allowance, and what each of its instructions adds to it.
_BASE_WEIGHT = 10**7
_WEIGHT_PER_INSTRUCTION = 10
_BASE_CPU_SECONDS = 1.5
_CPU_SECONDS_PER_INSTRUCTION = 5e-6
_BASE_INSTRUCTIONS = 10**6
# Reading the clock is a system call, so it is read only after this much work.
_WEIGHT_BETWEEN_CLOCK_READS = 16


def too_costly(reason: str) -> DecodeError:
    return DecodeError(
        f"The stored value {reason}, so it is too costly to read. An app that has 'pickle' in "
        "result_accept_content trusts its rows, and reads them whatever they cost."
    )


def fits_in_memory(plain: bytes, stored_size: int) -> bool:
    """Whether decoding a decompressed value is sure to stay within its allowance."""
    allowed = max(_BASE_MEMORY_BYTES, _MEMORY_BYTES_PER_STORED_BYTE * stored_size)
    if len(plain) * (_COPIES_OF_WIDE_TEXT + _MEMORY_BYTES_PER_VALUE) <= allowed:
        return True  # even if every byte began a value
    is_ascii = plain.isascii() and b"\\u" not in plain
    copies = _COPIES_OF_ASCII if is_ascii else _COPIES_OF_WIDE_TEXT
    values = 0
    for start in range(0, len(plain), _SCAN_CHUNK_BYTES):
        chunk = plain[start : start + _SCAN_CHUNK_BYTES]
        values += len(chunk) - len(chunk.translate(None, _VALUE_STARTS))
    return copies * len(plain) + _MEMORY_BYTES_PER_VALUE * values <= allowed


def weight(value: object) -> int:
    """Of a number or a string. Converting and dividing long numbers takes quadratic time."""
    if isinstance(value, TEXT_TYPES):
        return 1 + len(value) // 8
    if isinstance(value, int):
        return 1 + (value.bit_length() // 128) ** 2
    if isinstance(value, Decimal):
        return 5 + (abs(value.adjusted()) // 40) ** 2
    return 5


def check_number(value: Decimal) -> None:
    """A dozen characters can name a number that takes minutes to turn into an integer."""
    if weight(value) > _BASE_WEIGHT:
        raise too_costly(f"holds a number of {abs(value.adjusted()):,} digits")


class Budget:
    """What is left of one pickle's allowance. Each method raises DecodeError once it runs out."""

    def __init__(self, stored_size: int) -> None:
        self._instructions = 0
        self._max_instructions = max(_BASE_INSTRUCTIONS, stored_size)
        self._weight_left = _BASE_WEIGHT + 2 * stored_size
        self._started = time.thread_time()
        self._weight_since_clock_read = 0

    def count_instruction(self) -> None:
        self._instructions += 1
        if self._instructions > self._max_instructions:  # only a compressed pickle has so many
            raise too_costly("expands to far more than its size")

    def spend(self, amount: int) -> None:
        self._weight_left -= amount
        self.require(0)

    def require(self, amount: int) -> None:
        """Check that this much is left, without spending it."""
        if amount > self._weight_left + self._instructions * _WEIGHT_PER_INSTRUCTION:
            raise too_costly("expands to far more than its size")

    def before_work(self, amount: int) -> None:
        """Check, before a call or a hash of this weight, that weight and time are both left.

        Weight alone does not predict time: a dictionary's keys can be chosen to collide.
        """
        self.require(amount)
        self._weight_since_clock_read += amount
        if self._weight_since_clock_read > _WEIGHT_BETWEEN_CLOCK_READS:
            self._weight_since_clock_read = 0
            allowed = _BASE_CPU_SECONDS + self._instructions * _CPU_SECONDS_PER_INSTRUCTION
            if time.thread_time() - self._started > allowed:
                raise too_costly("takes far longer to build than its size explains")
