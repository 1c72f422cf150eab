"""Reads points from the tensor stream, decodes them, and confirms them to the server.

Each point comes with an *order*, the `pb.Compute` message that describes its job.
"""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rennala_core.algorithms.results import ResultLearner
from rennala_core.arrays import Array
from rennala_core.codecs import Codec, codec_for
from rennala_core.codecs.base import Identity
from rennala_core.codecs.deltas import split_deltas
from rennala_core.coordinator.job_args import ArgsDecoder, JobArgs
from rennala_core.errors import InputError
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.network.flow import Meter
from rennala_core.network.sender import POINT_WINDOW, point_cost
from rennala_core.plugins import in_thread
from rennala_core.problems.digests import digest_of
from rennala_core.spec.exchange import Exchange
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES
from rennala_proto.scheduling import switch_at_once
from rennala_proto.shared import SlabPool, view_of
from rennala_worker.control_stream import ControlStream, through
from rennala_worker.job_driver import JobDriver


class _Held(NamedTuple):
    round: int
    point: Array


class PointDecoder:
    """Turns the server's tensors into points.

    It keeps the last point if parameter deltas may follow. It outlasts a connection, so a worker
    that reconnects need not be sent the whole model again.
    """

    def __init__(self, exchange: Exchange, learner: WorkerLearner) -> None:
        self._exchange = exchange
        self._learner = learner
        self._codec: Codec | None = None  # made with the first point, whose size it needs
        self._held: _Held | None = None
        self._args = ArgsDecoder() if isinstance(learner, ResultLearner) else None

    async def held_round(self, start_digest: bytes) -> int:
        """Returns the round of a point that the server need not send, or 0.

        That is the last point received, or else the worker's own x⁰ if it has the server's digest.
        Only under the setting `bits` can a new connection begin with deltas to such a point. In any
        other run the server begins with a whole point, so the answer is 0.
        """
        if self._held is None and start_digest:
            own_start = partial(self._own_start, start_digest)
            self._held = await asyncio.wrap_future(in_thread(own_start))
        return self._held.round if self._held and self._exchange.bits else 0

    def decode_args(self, order: pb.Compute, row: Array) -> JobArgs | None:
        """Returns the arguments of an algorithm's job, or None under any other method."""
        return self._args.decode(order.job, order.base, row) if self._args else None

    async def decode(self, order: pb.Compute, row: Array) -> tuple[Array, Codec]:
        """Returns the order's point, and the run's codec.

        If `order.base` is 0, `row` is the whole point. Otherwise `row` holds the parameter deltas
        to add to the point of round `order.base`, which this worker must hold.
        """
        held = self._held if order.base else None
        if order.base != (held.round if held else 0):
            raise framing.ProtocolError(f"this worker does not hold round {order.base}'s point")
        point = held.point if held else row
        if is_large := point.nbytes > CHUNK_BYTES:
            switch_at_once()  # let Linux preempt a long gradient when a message arrives
        if self._codec is None:
            learner = self._learner
            self._codec = codec_for(self._exchange, learner.seed, point, learner.problem)
        if held:
            apply = partial(self._codec.apply, point, split_deltas(row, order.lengths))
            point = await asyncio.to_thread(apply) if is_large else apply()
        # A codec that never sends deltas has no use for the last point.
        self._held = _Held(order.round, point) if self._codec.max_deltas else None
        return point, self._codec

    def _own_start(self, digest: bytes) -> _Held | None:
        """Returns the problem's own initial point, if it is the same as the server's."""
        with suppress(InputError):  # a worker's problem need not have an initial point
            point = self._learner.problem.initial_point()
            if digest_of(point) == digest:
                return _Held(1, point)
        return None


class PointReceiver:
    """Reads one connection's points, and hands each to the driver as a job."""

    def __init__(
        self, control: ControlStream, driver: JobDriver, pool: SlabPool | None, *, colocated: bool
    ) -> None:
        self.meter = Meter(colocated)
        self.pool_for_sums: SlabPool | None = None  # set once the server has shared a point
        self._control = control
        self._driver = driver
        self._clock = driver.clock
        self._pool = pool
        self._colocated = colocated
        self._unconfirmed_cost = 0  # of the points that the server may think are still on the way
        self._newest_job = 0

    async def receive(self, call: Any, learner: WorkerLearner, decoder: PointDecoder) -> None:
        """Runs until the connection breaks."""
        incoming = framing.Incoming(self._on_header)
        last_frame = 0.0
        while True:
            frame = await through(call, call.read())
            whole = incoming.feed(frame)  # the header and the rows, once the last frame is in
            now = self._clock.now()
            begins_tensor, ends_tensor = incoming.edges
            ack = self.meter.arrived(len(frame), time.monotonic(), begins_tensor, ends_tensor)
            if ack and not self._colocated:
                self._control.send(pb.FromWorker(ack=pb.Ack(**ack._asdict())))
            if not incoming.header.HasField("shared"):
                # The idle time before the server issued the job is not spent receiving.
                waited = now - max(last_frame, incoming.header.compute.issued)
                self._driver.count_received(len(frame), max(0.0, waited))
            last_frame = now
            if whole:
                await self._begin(*whole, learner, decoder, arrived=now)
                del whole  # or the point would outlive its job by a round

    def answered(self, job: int) -> None:
        """Notes that the job's gradients are going up, which confirms its point too."""
        if job == self._newest_job:
            self._unconfirmed_cost = 0

    def _on_header(self, header: pb.Header) -> bool:
        """Tells the driver that a job is coming, before its point has arrived.

        Returns whether to keep the tensor that follows, and a worker keeps every point.
        """
        self._driver.expect(header.compute)
        self._clock.set_epoch(header.compute.epoch)  # the server's clock at the run's time 0
        self._clock.has_passed(header.compute.issued)
        return True

    async def _begin(
        self,
        header: pb.Header,
        rows: Array,
        learner: WorkerLearner,
        decoder: PointDecoder,
        arrived: float,
    ) -> None:
        """Decodes a point that has arrived whole, or maps it from shared memory, and starts its
        job.
        """
        order = header.compute
        if self._pool and header.HasField("shared"):
            row = view_of(header.shared, framing.DTYPES[header.shape.type], header.shape.size)
            learner.use_shared_memory(self._pool.allocate)
            # Shared memory carries a single row: a sum, or the gradient of a job that has only one.
            uploads_one_row = order.sums or order.limit == 1
            self.pool_for_sums = self._pool if uploads_one_row else None
        else:
            row = rows[0]
        if args := decoder.decode_args(order, row):
            # Results go up as they are. This codec only says that they are about as large as x.
            like_x = np.broadcast_to(args.buffers.dtype.type(0), args.trained)
            self._driver.begin(order, row, Identity(learner.seed, like_x, 0), arrived, args)
        else:
            point, codec = await decoder.decode(order, row)
            # Applying deltas takes time, and work begins only when the point is whole.
            self._driver.begin(order, point, codec, self._clock.now() if order.base else arrived)
        self._confirm(order, row.nbytes)

    def _confirm(self, order: pb.Compute, size: int) -> None:
        """Tells the server which points have arrived, so that it may send more.

        Apart from its window of bytes, the server limits the points that are unconfirmed: their
        costs, which grow with their size, may add up to `POINT_WINDOW`. So the worker confirms at
        half of that. Under overlap, where an order has a plan, it confirms every point.
        """
        self._newest_job = order.job
        self._unconfirmed_cost += point_cost(size)
        round = order.round if order.HasField("plan") else 0
        if round or self._unconfirmed_cost >= POINT_WINDOW // 2:
            self._unconfirmed_cost = 0
            self._control.send(pb.FromWorker(received=pb.Received(job=order.job, round=round)))
