"""One connection of a worker or a supervisor, and what is waiting to be written to it."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable

from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.shared import Reader
from rennala_server.members.encoded_point import EncodedPoint

OUTBOX_MESSAGES = 4096  # a peer that lets this many pile up is disconnected


class Session:
    def __init__(self, hello: pb.Hello, worker: int) -> None:
        self.worker = worker
        self.role = hello.role
        self.private = hello.private
        self.key = secrets.token_hex(16)
        self.pace = 1.0  # as it was last told
        self.last_heard = time.monotonic()
        self.moved_at = 0.0  # on the run's clock: when part of a tensor last crossed its link
        self.attached = False  # it has opened its tensor stream
        self.shares = False  # memory with this process
        self.reader = Reader()
        self._lent: deque[tuple[int, framing.Outgoing]] = deque()  # shared points, by job
        self.dismissed = False
        self.last_error = ""
        self.incoming: framing.Incoming | None = None
        self.effort = pb.Effort()
        self.closed = asyncio.Event()
        self._outbox: deque[pb.ToWorker] = deque()
        self._has_messages = asyncio.Event()
        self._header: pb.Header | None = None
        self._encoded: EncodedPoint | None = None
        self._tensor: framing.Outgoing | None = None  # that is being written
        self._held = 0  # the round of the last point that was written whole
        self._on_the_way: deque[tuple[int, int]] = deque()  # job and cost
        self._may_send = asyncio.Event()

    @property
    def is_live(self) -> bool:
        return self.attached and not self.dismissed and not self.closed.is_set()

    @property
    def is_transferring(self) -> bool:
        """Whether a large point has yet to arrive whole, or an upload has."""
        down = self._tensor or sum(cost for _, cost in self._on_the_way) >= framing.POINT_WINDOW
        return bool(down or (self.incoming and self.incoming.bytes_so_far))

    def dismiss(self, reason: str) -> None:
        self.dismissed = True
        self.send(pb.ToWorker(finish=pb.Finish(why=pb.Finish.DROPPED, reason=reason)))
        asyncio.get_running_loop().call_later(2, self.closed.set)

    def send(self, message: pb.ToWorker) -> None:
        if len(self._outbox) >= OUTBOX_MESSAGES:
            self.closed.set()
        else:
            self._outbox.append(message)
            self._has_messages.set()

    def send_point(self, header: pb.Header, encoded: EncodedPoint) -> None:
        """Replaces a point that is waiting or half sent, so a slow worker gets only the newest."""
        self._header, self._encoded = header, encoded
        if not encoded.outlasts:
            self._tensor = None
        self._may_send.set()

    def received(self, job: int) -> None:
        while self._lent and self._lent[0][0] < job:
            self._lent.popleft()
        while self._on_the_way and self._on_the_way[0][0] <= job:
            self._on_the_way.popleft()
        if self._header is not None:
            self._may_send.set()

    async def write_messages(self, write: Callable[[pb.ToWorker], Awaitable[None]]) -> None:
        while True:
            await self._has_messages.wait()
            self._has_messages.clear()
            while self._outbox:
                await write(self._outbox.popleft())

    async def write_points(
        self, write: Callable[[bytes], Awaitable[None]], count_shared: Callable[[int], None]
    ) -> None:
        while True:
            await self._may_send.wait()
            self._may_send.clear()
            if sum(cost for _, cost in self._on_the_way) < framing.POINT_WINDOW:
                await self._write_point(write, count_shared)

    async def _write_point(
        self, write: Callable[[bytes], Awaitable[None]], count_shared: Callable[[int], None]
    ) -> None:
        # Only `self` refers to the point, so a write stuck on a frozen worker keeps no old model.
        if self._header is None or self._encoded is None:
            return
        order, round = self._header.compute, self._encoded.round
        order.base, self._tensor = self._encoded.for_holder_of(self._held)
        if self.shares and (shared := self._encoded.shared):
            self._tensor = shared
            self._lent.append((order.job, shared))
            count_shared(self._encoded.size)
        frame, index = self._tensor.first(self._header), 0
        self._header = self._encoded = None
        while (following := self._tensor.following(index)) is not None:
            await write(frame)
            if self._tensor is None:
                return
            frame, index = following, index + 1
        self._on_the_way.append((order.job, self._tensor.cost))
        self._tensor, self._held = None, round
        await write(frame)
