"""Writes points to one worker's tensor stream. The core's `PointSender` decides what goes when."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from rennala_core.coordinator.job_args import ArgsEncoder, JobArgs
from rennala_core.network.flow import Ack, Window
from rennala_core.network.sender import PointSender, Tensor
from rennala_proto import rennala_pb2 as pb
from rennala_proto.framing import Message, Outgoing, serialise
from rennala_server.members.encoded_point import EncodedPoint


class _Lent(NamedTuple):
    """A point in shared memory that the worker may still be reading. This keeps it from reuse."""

    job: int
    point: Outgoing


class PointWriter:
    """The server's sending end of one tensor stream. `open` sets it up when the worker attaches."""

    def __init__(self) -> None:
        self.shares = False  # whether the worker reads points from shared memory
        self._sender: PointSender[Message] = PointSender(Window(0.0, colocated=True))
        self._on_begin: Callable[[int, int], None] = lambda round, size: None
        self._args = ArgsEncoder()
        self._lent: deque[_Lent] = deque()
        self._may_send = asyncio.Event()

    def open(self, sender: PointSender[Message], *, shares: bool) -> None:
        self._sender = sender
        self.shares = shares

    def call_on_each_point(self, callback: Callable[[int, int], None]) -> None:
        """Has `callback` called with a point's round and size as the point begins to be sent."""
        self._on_begin = callback

    @property
    def window(self) -> Window:
        return self._sender.window

    @property
    def is_busy(self) -> bool:
        """Whether a large point has yet to arrive whole."""
        return self._sender.is_busy

    def send(self, header: pb.Header, encoded: EncodedPoint) -> None:
        """Queues a job with its point, in place of any point that is still waiting."""
        order = header.compute
        self._sender.offer(order.job, order.round, partial(self._encode, header, encoded))
        self._may_send.set()

    def send_whole(self, header: pb.Header, outgoing: Outgoing) -> None:
        """Queues a job whose tensor has only one form, whatever the worker holds."""
        tensor = Message(header, outgoing).as_tensor()
        self._sender.offer(header.compute.job, header.compute.round, lambda held: tensor)
        self._may_send.set()

    def send_args(self, header: pb.Header, args: JobArgs) -> None:
        """Queues an algorithm's job. To the sender, each such job has a round of its own."""
        order = header.compute

        def encode(held: int | None) -> Tensor[Message]:
            order.base, data = self._args.encode(order.job, args, held)
            return Message(header, Outgoing(data)).as_tensor()

        self._sender.offer(order.job, order.job, encode)
        self._may_send.set()

    def withdraw(self) -> None:
        """Drops the waiting point and the half-sent point, because their job is cancelled."""
        self._sender.withdraw()

    def confirmed(self, job: int, round: int) -> None:
        """Notes that the worker has every point up to this one, and is done with earlier jobs."""
        while self._lent and self._lent[0].job < job:
            self._lent.popleft()
        self._sender.confirmed(job, round)
        if self._sender.has_waiting_point:
            self._may_send.set()

    def acknowledged(self, ack: Ack) -> None:
        self.window.acknowledged(ack, time.monotonic())
        self._may_send.set()

    async def write_points(
        self, write: Callable[[bytes], Awaitable[None]], count: Callable[[int], None]
    ) -> None:
        """Writes frames until it is cancelled. `count` is told the bytes of the points."""
        self._count = count
        while True:
            self._may_send.clear()
            if not await self._write_frame(write):
                await self._may_send.wait()

    async def _write_frame(self, write: Callable[[bytes], Awaitable[None]]) -> bool:
        """Returns whether there was a frame to write."""
        if (frame := self._sender.next_frame(time.monotonic())) is None:
            return False
        data = serialise(frame)
        self._count(frame.end - frame.start)
        del frame  # so that a write which is stuck on a frozen worker keeps no old model alive
        self._sender.sent(len(data))
        await write(data)
        return True

    def _encode(
        self, header: pb.Header, encoded: EncodedPoint, held: int | None
    ) -> Tensor[Message]:
        """Chooses the form of the point that this worker needs: whole, as deltas, or shared."""
        order = header.compute
        form = encoded.for_holder_of(held or 0)
        order.base = form.base
        order.lengths[:] = form.lengths
        outgoing = form.tensor
        if self.shares and encoded.shared:
            outgoing = encoded.shared
            self._lent.append(_Lent(order.job, outgoing))
            self._count(encoded.size)
        self._on_begin(order.round, outgoing.size)
        return Message(header, outgoing).as_tensor()
