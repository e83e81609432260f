"""Runs a pickle's instructions within a budget, which Python's own unpickler cannot do.

A small pickle can stand for a huge value by referring to its own parts again and again. So every
value carries its weight (see `budget`) and its depth. Each further reference to a value costs its
whole weight again, as if it had been written out, and a value that has been referred to may not
change. Whatever comes out is thus a finite tree that can be hashed, compared, printed and freed.
"""

import io
import pickletools
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from pickle import UnpicklingError
from typing import IO, Any, Protocol
from uuid import UUID

from .budget import MAX_DEPTH, TEXT_TYPES, Budget, too_costly, weight

_CONTAINER_WEIGHT = 20
_GLOBAL_WEIGHT = 5


class Policy(Protocol):
    """Decides what a pickle may import and call, and raises for the rest."""

    def find(self, module: str, name: str) -> object:
        """What a pickle may have by this name."""

    def call(self, function: object, arguments: tuple[object, ...]) -> object:
        """The result of a call that a pickle may make."""


class _Item:
    """A value on the stack. It `is_shared` once the pickle has referred to it a second time."""

    __slots__ = ("depth", "is_shared", "value", "weight")

    def __init__(self, value: Any, weight: int = _CONTAINER_WEIGHT) -> None:
        self.value = value
        self.weight = weight
        self.depth = 0
        self.is_shared = False

    def add_parts(self, parts: list["_Item"]) -> None:
        if self.is_shared:
            raise too_costly("holds itself")
        for part in parts:
            self.weight += part.weight
            if part.depth >= self.depth:
                self.depth = part.depth + 1
        if self.depth > MAX_DEPTH:
            raise too_costly(f"is nested more than {MAX_DEPTH} deep")


class Unpickler:
    """Loads one pickle. Each public method but `load` handles some of pickle's opcodes."""

    def __init__(self, policy: Policy, budget: Budget) -> None:
        self._policy = policy
        self._budget = budget
        self._stack: list[_Item] = []
        self._marked_stacks: list[list[_Item]] = []
        self._memo: list[_Item] = []

    def load(self, payload: bytes) -> Any:
        stream, budget = io.BytesIO(payload), self._budget
        while (code := stream.read(1)) != b".":
            budget.count_instruction()
            if (instruction := _INSTRUCTIONS.get(code)) is None:
                raise UnpicklingError(f"plain data has no instruction {code!r}")
            handler, read_argument = instruction
            handler(self, read_argument and read_argument(stream))
        result = self._stack.pop()
        # Printing the value will copy its text once at each level of nesting.
        budget.require(result.weight * result.depth // 32)
        return result.value

    def _pop(self, count: int | None) -> list[_Item]:
        """That many items, or all since the last mark."""
        if count is None:
            items, self._stack = self._stack, self._marked_stacks.pop()
            return items
        return [self._stack.pop() for _ in range(count)][::-1]

    def _push(self, value: object, parts: list[_Item]) -> _Item:
        self._stack.append(item := _Item(value))
        item.add_parts(parts)
        return item

    def _fill(self, kinds: type | tuple[type, ...], parts: list[_Item]) -> Any:
        item = self._stack[-1]
        if not isinstance(item.value, kinds):
            raise UnpicklingError(f"a {type(item.value).__name__} cannot be filled this way")
        item.add_parts(parts)
        return item.value

    def _hashed(self, keys: Iterable[_Item]) -> Iterator[Any]:
        for key in keys:
            # A string's hash is cached, and randomized so that it cannot be made to collide.
            if type(key.value) is not str:
                self._budget.before_work(key.weight)
            yield key.value

    def literal(self, value: object) -> None:
        self._stack.append(_Item(value, weight(value)))

    def mark(self, _: None) -> None:
        self._marked_stacks.append(self._stack)
        self._stack = []

    def memoize(self, index: int | None) -> None:
        if index is not None and index != len(self._memo):
            raise UnpicklingError("its memo is out of order")
        self._memo.append(self._stack[-1])

    def get_memoized(self, index: int) -> None:
        item = self._memo[index]
        item.is_shared = True
        self._budget.spend(item.weight)
        self._stack.append(item)

    def make_tuple(self, count: int | None) -> None:
        parts = self._pop(count)
        self._push(tuple([part.value for part in parts]), parts)

    def make_frozenset(self, _: None) -> None:
        parts = self._pop(None)
        self._push(frozenset(self._hashed(parts)), parts)

    def append(self, count: int | None) -> None:
        parts = self._pop(count)
        self._fill((list, deque), parts).extend([part.value for part in parts])

    def add(self, _: None) -> None:
        parts = self._pop(None)
        self._fill(set, parts).update(self._hashed(parts))

    def set_items(self, count: int | None) -> None:
        parts = self._pop(count)
        target = self._fill(dict, parts)
        for key, part in zip(self._hashed(parts[::2]), parts[1::2], strict=True):
            target[key] = part.value

    def find(self, path: str | None) -> None:
        module, name = path.split(" ") if path else (part.value for part in self._pop(2))
        if type(module) is not str or type(name) is not str:
            raise UnpicklingError("a name is not text")
        self._stack.append(_Item(self._policy.find(module, name), _GLOBAL_WEIGHT))

    def call(self, _: None) -> None:
        function, arguments = parts = self._pop(2)
        if type(arguments.value) is not tuple:
            raise UnpicklingError("a call's arguments are not a tuple")
        self._budget.before_work(arguments.weight)
        self._budget.spend(
            sum(len(each) for each in arguments.value if isinstance(each, TEXT_TYPES))
        )
        source = arguments.value[0] if arguments.value else ()
        if function.value in (set, frozenset, deque) and type(source) not in (list, tuple):
            raise UnpicklingError("a collection is filled from something else")
        if function.value in (set, frozenset):  # as protocols 2 and 3 write them
            value = function.value(self._hashed(_Item(each, 1) for each in source))
        else:
            value = self._policy.call(function.value, arguments.value)
        # A pickled backend is loaded as None, which keeps nothing of its arguments.
        item = self._push(value, [] if value is None else parts)
        if isinstance(value, Decimal):
            item.weight += weight(value)
            self._budget.spend(item.weight)
        elif isinstance(value, BaseException):  # it may quote its arguments, and more than once
            item.weight *= 4

    def new_object(self, _: None) -> None:
        if self._pop(2)[0].value is not UUID:
            raise UnpicklingError("only a UUID is made this way")
        self._push(UUID(int=0), [])

    def set_state(self, _: None) -> None:
        [state] = self._pop(1)
        self._budget.before_work(state.weight)
        target = self._fill((UUID, BaseException, OrderedDict), [state])
        if isinstance(target, OrderedDict):
            vars(target).update(dict.items(state.value))
        else:
            target.__setstate__(state.value)


_Handler = Callable[[Unpickler, Any], object]
_LITERALS = (
    "NONE INT BININT BININT1 BININT2 LONG1 LONG4 BINFLOAT BINUNICODE SHORT_BINUNICODE BINUNICODE8 "
    "BINBYTES SHORT_BINBYTES BINBYTES8 BYTEARRAY8"
)
# What Python writes for plain data, in protocols 2 to 5.
_HANDLERS: dict[str, _Handler] = {
    **dict.fromkeys(_LITERALS.split(), Unpickler.literal),
    **dict.fromkeys(("PROTO", "FRAME"), lambda self, _: None),
    **dict.fromkeys(("MEMOIZE", "BINPUT", "LONG_BINPUT"), Unpickler.memoize),
    **dict.fromkeys(("BINGET", "LONG_BINGET"), Unpickler.get_memoized),
    **dict.fromkeys(("GLOBAL", "STACK_GLOBAL"), Unpickler.find),
    "NEWTRUE": lambda self, _: self.literal(True),
    "NEWFALSE": lambda self, _: self.literal(False),
    "EMPTY_LIST": lambda self, _: self._stack.append(_Item([])),
    "EMPTY_DICT": lambda self, _: self._stack.append(_Item({})),
    "EMPTY_SET": lambda self, _: self._stack.append(_Item(set())),
    "EMPTY_TUPLE": lambda self, _: self._stack.append(_Item(())),
    "TUPLE1": lambda self, _: self.make_tuple(1),
    "TUPLE2": lambda self, _: self.make_tuple(2),
    "TUPLE3": lambda self, _: self.make_tuple(3),
    "TUPLE": Unpickler.make_tuple,
    "FROZENSET": Unpickler.make_frozenset,
    "APPEND": lambda self, _: self.append(1),
    "APPENDS": Unpickler.append,
    "ADDITEMS": Unpickler.add,
    "SETITEM": lambda self, _: self.set_items(2),
    "SETITEMS": Unpickler.set_items,
    "MARK": Unpickler.mark,
    "REDUCE": Unpickler.call,
    "NEWOBJ": Unpickler.new_object,
    "BUILD": Unpickler.set_state,
}
_INSTRUCTIONS: dict[bytes, tuple[_Handler, Callable[[IO[bytes]], object] | None]] = {
    each.code.encode("latin-1"): (_HANDLERS[each.name], each.arg.reader if each.arg else None)
    for each in pickletools.opcodes
    if each.name in _HANDLERS
}
