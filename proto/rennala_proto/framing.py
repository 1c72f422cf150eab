"""Cuts tensors into `Frame` messages for the tensor stream, and puts them back together.

A tensor's first frame has a header, and every frame has some of its bytes. The two fields of a
frame are written and read by hand, because protobuf would copy the data twice more. The bytes are
still a valid `Frame`, so a client in another language can use generated code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from rennala_core.arrays import Array
from rennala_core.network.sender import Frame, Tensor
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES

TENSORS_METHOD = "/rennala.v1.Workers/Tensors"

DTYPES: dict[pb.Shape.Type, np.dtype[Any]] = {
    pb.Shape.FLOAT32: np.dtype("<f4"),
    pb.Shape.FLOAT64: np.dtype("<f8"),
    pb.Shape.BFLOAT16: np.dtype("<u2"),  # NumPy has no such type, so these are its bits
    pb.Shape.INT8: np.dtype("u1"),
}
TYPES = {dtype: code for code, dtype in DTYPES.items()}
# The bytes with which protobuf begins fields 1 and 2 of a `Frame`. A length follows each.
_HEADER_TAG = b"\x0a"
_DATA_TAG = b"\x12"


class ProtocolError(Exception):
    """The peer sent something that the protocol does not allow."""


def encode(header: pb.Header | None, data: memoryview | bytes = b"") -> bytes:
    """Returns the bytes of one `Frame`."""
    head = b""
    if header is not None:
        serialised = header.SerializeToString()
        head = _HEADER_TAG + _varint(len(serialised)) + serialised
    return b"".join((head, _DATA_TAG, _varint(len(data)), data))


def decode(frame: bytes) -> tuple[pb.Header | None, memoryview]:
    """Returns a frame's header, if it has one, and a view of its data. Raises `ProtocolError`."""
    has_header = frame.startswith(_HEADER_TAG)
    # The header's contents are `frame[head:rest]`, and the data's are `frame[start:end]`.
    head, rest = _field_at(frame, 0) if has_header else (0, 0)
    start, end = _field_at(frame, rest) if frame.startswith(_DATA_TAG, rest) else (rest, rest)
    if end != len(frame):
        raise ProtocolError("a frame must be a header and then data")
    try:
        header = pb.Header.FromString(frame[head:rest]) if has_header else None
    except DecodeError as error:
        raise ProtocolError(f"a frame's header is malformed: {error}") from None
    return header, memoryview(frame)[start:]


class _FirstFrame(NamedTuple):
    header: pb.Header
    end: int
    serialised: bytes


class Outgoing:
    """A vector to send, or a matrix whose rows are vectors.

    With `for_many`, the frames are cached, so that a point for many workers is serialised once.
    With a `handle` to the tensor in shared memory, only the handle is sent.
    """

    def __init__(
        self, tensor: Array, for_many: bool = False, handle: pb.Shared | None = None
    ) -> None:
        self._handle = handle
        self.size = 0 if handle else tensor.nbytes  # on the wire
        self.shared_size = tensor.nbytes if handle else 0
        rows, size = tensor.shape if tensor.ndim == 2 else (1, len(tensor))
        self._shape = pb.Shape(type=TYPES[tensor.dtype], size=size, rows=rows)
        self._data = np.ascontiguousarray(tensor).reshape(-1).view(np.uint8).data
        self._chunks: dict[int, bytes] | None = {} if for_many else None
        self._first: _FirstFrame | None = None  # as it was last sent

    def frame(self, start: int, end: int, header: pb.Header | None = None) -> bytes:
        """Returns the frame with bytes `start` to `end`.

        Pass the `header` for the first frame only, and do not change that header afterwards.
        """
        if header is not None:
            if self._chunks is None:
                return encode(self._described(header), self._data[:end])
            if not (self._first and self._first.header is header and self._first.end == end):
                serialised = encode(self._described(header), self._data[:end])
                self._first = _FirstFrame(header, end, serialised)
            return self._first.serialised
        # Only full-sized frames are cached. A slow link's shorter ones differ for each worker.
        is_chunk = not start % CHUNK_BYTES and end == min(self.size, start + CHUNK_BYTES)
        if self._chunks is None or not is_chunk:
            return encode(None, self._data[start:end])
        if start not in self._chunks:
            self._chunks[start] = encode(None, self._data[start:end])
        return self._chunks[start]

    def _described(self, header: pb.Header) -> pb.Header:
        """Fills in the header's shape and its handle to shared memory, and returns the header."""
        header.shape.CopyFrom(self._shape)
        header.ClearField("shared")
        if self._handle:
            header.shared.CopyFrom(self._handle)
        return header


class Message(NamedTuple):
    """A header and the tensor that follows it, if one does. This is what a `Sender` is given."""

    header: pb.Header
    outgoing: Outgoing | None = None

    def as_tensor(self) -> "Tensor[Message]":
        if self.outgoing is None:
            return Tensor(self, 0)
        return Tensor(self, self.outgoing.size, self.outgoing.shared_size)


def serialise(frame: Frame[Message]) -> bytes:
    """Returns the bytes to write for a frame that a `Sender` has cut."""
    header, outgoing = frame.payload
    if outgoing is None:
        return encode(header)
    return outgoing.frame(frame.start, frame.end, header if frame.begins else None)


class _Unfinished(NamedTuple):
    header: pb.Header
    rows: Array
    buffer: memoryview  # the bytes of `rows`


class Incoming:
    """Puts the frames of one stream back together into tensors.

    `wanted(header)` is asked before any memory is set aside, so it is where a size is refused. If
    it returns False, the tensor's bytes are skipped. `passed(header, skipped)` is called when the
    last byte has come, whether or not the tensor was skipped.
    """

    def __init__(
        self,
        wanted: Callable[[pb.Header], bool],
        passed: Callable[[pb.Header, bool], None] = lambda header, skipped: None,
    ) -> None:
        self._wanted = wanted
        self._passed = passed
        self.header = pb.Header()  # of the tensor under way, or of the last
        self.last_bytes = 0  # of a tensor, in the last frame
        self._missing = 0  # bytes of that tensor that have yet to come
        self._has_begun = False  # the last frame had a header
        self._partial: _Unfinished | None = None  # None while a tensor is being skipped

    def feed(self, frame: bytes) -> tuple[pb.Header, Array] | None:
        """Takes one frame. Returns the header and the rows of the tensor that it completes, if any.

        The rows are empty for a failure, and for a tensor that lies in shared memory.
        """
        header, data = decode(frame)
        self.last_bytes = len(data)
        self._has_begun = header is not None
        if header is not None and header.HasField("failure"):
            self._partial = None
            self._missing = 0
            return header, np.empty((0, 0))
        if header is not None:
            self._begin(header)
            if header.HasField("shared"):
                return self._elsewhere(header)
        if len(data) > self._missing:
            raise ProtocolError("more data arrived than the header announced")
        self._missing -= len(data)
        if data and not self._missing:
            self._passed(self.header, self._partial is None)
        if self._partial is None:
            return None
        header, rows, buffer = self._partial
        end = len(buffer) - self._missing
        buffer[end - len(data) : end] = data
        if self._missing:
            return None
        self._partial = None
        return header, rows

    @property
    def edges(self) -> tuple[bool, bool]:
        """Whether the last frame began a tensor, and whether it ended one."""
        return self._has_begun, not self._missing

    @property
    def bytes_so_far(self) -> int:
        """How much of an unfinished, wanted tensor has arrived."""
        return len(self._partial.buffer) - self._missing if self._partial else 0

    def abandon(self) -> None:
        """Frees the unfinished tensor. The rest of its bytes will be skipped."""
        self._partial = None

    def _elsewhere(self, header: pb.Header) -> tuple[pb.Header, Array] | None:
        """Finishes a tensor that lies in shared memory. The caller fetches its rows."""
        self._missing = 0
        self._passed(header, not self._is_wanted)
        return (header, np.empty((0, 0))) if self._is_wanted else None

    def _begin(self, header: pb.Header) -> None:
        shape = header.shape
        self.header = header
        self._partial = None
        if shape.type not in DTYPES or not shape.size or not shape.rows:
            raise ProtocolError("a tensor has no known type, or is empty")
        self._missing = shape.rows * shape.size * DTYPES[shape.type].itemsize
        self._is_wanted = self._wanted(header)
        if self._is_wanted and not header.HasField("shared"):
            rows = np.empty((shape.rows, shape.size), DTYPES[shape.type])
            self._partial = _Unfinished(header, rows, rows.data.cast("B"))


def _varint(value: int) -> bytes:
    """Encodes a length as protobuf does: seven bits to a byte, with the lowest first."""
    digits = bytearray()
    while value >= 0x80:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return bytes(digits)


def _field_at(frame: bytes, tag: int) -> tuple[int, int]:
    """Returns where a field's contents start and end. `tag` is the offset of the field's tag."""
    length = 0
    shift = 0
    start = tag + 1
    for digit in frame[start : start + 5]:
        length |= (digit & 0x7F) << shift
        shift += 7
        start += 1
        if digit < 0x80:
            if start + length <= len(frame):
                return start, start + length
            break
    raise ProtocolError("a frame is cut short")
