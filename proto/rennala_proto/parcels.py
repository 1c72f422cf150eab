"""Wraps what a script's process and a worker send each other: a small message, and flat tensors.

The flat tensors are as large as the model. Between processes of one host they stay in shared
memory, and the parcel holds only their handle. Otherwise they come first in the parcel.
"""

import struct
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Array
from rennala_proto import rennala_pb2 as pb
from rennala_proto.script_socket import Buffer
from rennala_proto.shared import SMALLEST, Reader, SlabPool

# The sizes of the flat tensors and of the handle. The padding keeps the tensors aligned.
_HEAD = struct.Struct("<QQ48x")


class Flat(NamedTuple):
    """Bytes for flat tensors. Keep it for as long as another process may read its `handle`."""

    data: Array
    handle: pb.Shared | None = None


class Parcel(NamedTuple):
    message: Array
    flat: Array
    is_shared: bool


class FlatMemory:
    """Lends memory for flat tensors, and reuses it while their size stays the same."""

    def __init__(self) -> None:
        self._pool = SlabPool()
        self._size = 0

    def allocate(self, size: int, *, shared: bool) -> Flat:
        if not shared or size < SMALLEST:
            return Flat(np.empty(size, np.uint8))
        if size != self._size:
            self._pool = SlabPool()
            self._size = size
        data = self._pool.allocate(np.broadcast_to(np.uint8(0), size))
        lent = self._pool.share(data)
        return Flat(lent[1], lent[0]) if lent else Flat(np.empty(size, np.uint8))


def wrap(message: bytes, flat: Flat, *, shared: bool) -> list[Buffer]:
    """Returns a parcel's parts. With `shared`, the receiver can open the sender's memory."""
    if shared and flat.handle:
        handle = flat.handle.SerializeToString()
        return [_HEAD.pack(len(flat.data), len(handle)) + handle, message]
    return [_HEAD.pack(len(flat.data), 0), flat.data.data, message]


def unwrap(data: Array, reader: Reader) -> Parcel:
    """Raises `Unshared` if the parcel's shared memory cannot be opened."""
    size, handle_size = _HEAD.unpack(data[: _HEAD.size].tobytes())
    rest = data[_HEAD.size :]
    if not handle_size:
        return Parcel(rest[size:], rest[:size], is_shared=False)
    handle = pb.Shared.FromString(rest[:handle_size].tobytes())
    return Parcel(rest[handle_size:], reader.view(handle, size), is_shared=True)


def shared_bytes(parcel: Array) -> int:
    """Returns the bytes of the tensors that the parcel leaves in shared memory."""
    size, handle_size = _HEAD.unpack(parcel[: _HEAD.size].tobytes().ljust(_HEAD.size, b"\0"))
    return int(size) if handle_size else 0
