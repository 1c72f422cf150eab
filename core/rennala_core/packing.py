"""Turns a nest of arrays and plain values into bytes and back, without pickle.

The bytes are a JSON description of the nest, followed by the contents of its arrays. An array that
occurs twice is stored once, and one that the receiver is `known` to hold is not stored at all.
"""

import json
import math
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rennala_core.arrays import Array

_LENGTH = struct.Struct("<Q")  # of the description, which it precedes
_KINDS = "biufcSU"  # of NumPy's types: numbers and text


class Unsendable(Exception):
    """A value cannot be packed. The message is the name of its type."""


def arrays_in(value: Any) -> Iterator[Array]:
    """Yields the arrays in a nest of lists, tuples and dicts, in an order that packing keeps."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(item)


class Packer:
    """Packs one value. A subclass adds types by overriding `describe_other`."""

    def __init__(self, known: Sequence[Array] = ()) -> None:
        self.contents: list[Array] = []
        self._arrays = list(known)  # held here, so that no id is used twice
        self._numbers = {id(array): number for number, array in enumerate(known)}

    def pack(self, value: Any) -> bytes:
        """Raises `Unsendable`."""
        description = json.dumps(self.describe(value), separators=(",", ":")).encode()
        parts = (each.data for each in self.contents)
        return b"".join([_LENGTH.pack(len(description)), description, *parts])

    def describe(self, value: Any) -> Any:
        """Returns a plain value as it is, and anything else as a list that begins with its kind."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.ndarray | np.generic):
            return self._describe_array(value)
        if type(value) is deque:
            return ["deque", value.maxlen, self.describe(list(value))]
        if type(value) in (list, tuple, set):
            return [type(value).__name__, [self.describe(item) for item in value]]
        if type(value) is dict:
            return ["dict", [self.describe(pair) for pair in value.items()]]
        return self.describe_other(value)

    def describe_other(self, value: Any) -> Any:
        raise Unsendable(type(value).__qualname__)

    def _describe_array(self, value: Any) -> list[Any]:
        if id(value) in self._numbers:
            return ["same", self._numbers[id(value)]]
        if value.dtype.kind not in _KINDS:
            raise Unsendable(f"NumPy array of {value.dtype}")
        self._numbers[id(value)] = len(self._arrays)
        self._arrays.append(value)
        self.contents.append(np.frombuffer(value.tobytes(), np.uint8))
        return ["array", value.dtype.str, value.shape, isinstance(value, np.generic)]


class Unpacker:
    """Undoes `Packer`, which must have had the same `known`. A subclass overrides `read_other`."""

    def __init__(self, known: Sequence[Array] = ()) -> None:
        self._arrays: list[Any] = list(known)

    def unpack(self, data: Array) -> Any:
        (length,) = _LENGTH.unpack(data[: _LENGTH.size].tobytes())
        end = _LENGTH.size + length
        self._contents = data[end:]
        return self.read(json.loads(data[_LENGTH.size : end].tobytes()))

    def read(self, description: Any) -> Any:
        match description:
            case ["list", items]:
                return [self.read(item) for item in items]
            case ["tuple", items]:
                return tuple(self.read(item) for item in items)
            case ["set", items]:
                return {self.read(item) for item in items}
            case ["deque", longest, items]:
                return deque(self.read(items), longest)
            case ["dict", pairs]:
                return dict(self.read(pair) for pair in pairs)
            case ["same", number]:
                return self._arrays[number]
            case ["array", str(name), shape, is_scalar] if np.dtype(name).kind in _KINDS:
                contents = self.take(math.prod(shape) * np.dtype(name).itemsize)
                array = contents.copy().view(name).reshape(shape)
                self._arrays.append(array[()] if is_scalar else array)
                return self._arrays[-1]
            case list() | dict():
                return self.read_other(description)
        return description

    def read_other(self, description: Any) -> Any:
        raise ValueError("a packed value is of no known kind")

    def take(self, size: int) -> Array:
        """Returns the next bytes of the contents."""
        taken, self._contents = self._contents[:size], self._contents[size:]
        return taken


def packed_array(value: Any, known: Sequence[Array] = ()) -> Array:
    return np.frombuffer(Packer(known).pack(value), np.uint8)
