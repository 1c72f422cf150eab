"""A TCP relay that gives a worker's connections a link and faults. It needs no privileges.

Bytes stay in order. They are read as they come and written when they are due, so a delay does not
limit the throughput. The bandwidth is shared by all the connections, in each direction.
"""

import asyncio
import socket
import struct
import time
from collections import deque

import numpy as np

from rennala_core.spec.faults import Conditions
from rennala_proto.address import Address

IN_FLIGHT_BYTES = 256 << 20  # of one connection, one way
_READ_BYTES = 256 << 10
_SLICE = 0.005  # seconds of a limited link that one connection may take at a time


class Relay:
    def __init__(self, target: Address, conditions: Conditions, rng: np.random.Generator) -> None:
        self._target = target
        self._conditions = conditions
        self._rng = rng
        self._open = asyncio.Event()  # unless there is a partition
        self._writers: set[asyncio.StreamWriter] = set()
        self._busy_until = {"up": 0.0, "down": 0.0}

    async def start(self) -> Address:
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0, limit=_READ_BYTES)
        self.update()
        return Address(*self._server.sockets[0].getsockname())

    def close(self) -> None:
        self._server.close()
        for writer in list(self._writers):
            _reset(writer)

    def update(self) -> None:
        """To be called when the conditions have changed."""
        if self._conditions.has("partition"):
            self._open.clear()
        else:
            self._open.set()
        if self._conditions.has("disconnect"):
            for writer in list(self._writers):
                _reset(writer)

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers = [writer]
        try:
            await self._open.wait()
            far_reader, far_writer = await self._connect()
            writers.append(far_writer)
            self._writers.update(writers)
            self.update()  # a disconnect may have begun meanwhile
            async with asyncio.TaskGroup() as group:
                for source, sink, way in (reader, far_writer, "up"), (far_reader, writer, "down"):
                    flight = _Flight()
                    group.create_task(self._read(source, flight, way))
                    group.create_task(self._write(flight, sink))
        except* (OSError, EOFError, RuntimeError):  # uvloop's word for a closed transport
            pass
        except* asyncio.CancelledError:
            pass  # the supervisor is leaving, and asyncio would print this
        finally:
            self._writers.difference_update(writers)
            for each in writers:
                each.close()

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if self._conditions.has("disconnect"):
            raise ConnectionRefusedError
        return await asyncio.open_connection(*self._target, limit=_READ_BYTES)

    async def _read(self, source: asyncio.StreamReader, flight: "_Flight", way: str) -> None:
        data = b"."
        while data:
            await flight.has_room.wait()
            await self._open.wait()
            bandwidth = self._conditions.link.bandwidth
            size = min(_READ_BYTES, max(512, int(bandwidth * _SLICE))) if bandwidth else _READ_BYTES
            try:
                data = await source.read(size)
            except OSError:
                data = b""  # a reset travels behind the bytes before it, as an end does
            link, now = self._conditions.link, time.monotonic()
            sent = self._busy_until[way] = max(self._busy_until[way], now) + link.sending_time(
                len(data)
            )
            flight.put(sent + link.latency(self._rng.random()), data)
            if sent - now > _SLICE:
                await asyncio.sleep(sent - now - _SLICE)

    async def _write(self, flight: "_Flight", sink: asyncio.StreamWriter) -> None:
        while True:
            due, data = await flight.get()
            while (wait := due - time.monotonic()) > 0:
                await asyncio.sleep(max(wait, 0.001))  # the loop's timers have 1 ms steps
            await self._open.wait()
            if not data:
                raise EOFError
            sink.write(data)
            await sink.drain()


class _Flight:
    """Bytes on their way, each with the time at which it is due."""

    def __init__(self) -> None:
        self.has_room = asyncio.Event()
        self.has_room.set()
        self._has_data = asyncio.Event()
        self._pieces: deque[tuple[float, bytes]] = deque()
        self._bytes = 0

    def put(self, due: float, data: bytes) -> None:
        self._pieces.append((due, data))
        self._bytes += len(data)
        self._has_data.set()
        if self._bytes >= IN_FLIGHT_BYTES:
            self.has_room.clear()

    async def get(self) -> tuple[float, bytes]:
        while not self._pieces:
            self._has_data.clear()
            await self._has_data.wait()
        due, data = self._pieces.popleft()
        self._bytes -= len(data)
        if self._bytes < IN_FLIGHT_BYTES:
            self.has_room.set()
        return due, data


def _reset(writer: asyncio.StreamWriter) -> None:
    """Close with an RST, and not with a polite FIN."""
    if not writer.is_closing():
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    writer.transport.abort()
