"""Receiving points on the tensor stream, and saying so."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rennala_core.arrays import Array
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.learning.precision import precision_for
from rennala_core.network.flow import Meter
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES
from rennala_proto.scheduling import switch_at_once
from rennala_proto.shared import SlabPool, view_of
from rennala_worker.control_stream import ControlStream, through
from rennala_worker.job_driver import JobDriver


class PointReceiver:
    def __init__(
        self,
        control: ControlStream,
        driver: JobDriver,
        welcome: pb.Welcome,
        pool: SlabPool | None,
        near: bool,
    ) -> None:
        self._control, self._driver, self._clock = control, driver, driver.clock
        self._pool, self._near = pool, near
        self._name = "int8" if welcome.int8 else "bfloat16" if welcome.narrow else "full"
        self.meter = Meter(near)
        self.pool_for_sums: SlabPool | None = None  # once the server has shared a point
        self._held: Array | None = None  # the last point, if differences may follow
        self._unacknowledged = 0  # the cost of the points that the server may think are on the way
        self._newest_job = 0

    async def receive(self, call: Any, learner: WorkerLearner) -> None:
        incoming = framing.Incoming(self._on_header)
        last_frame = 0.0
        while True:
            frame = await through(call, call.read())
            whole, now = incoming.feed(frame), self._clock.now()
            receipt = self.meter.arrived(len(frame), time.monotonic(), *incoming.edges)
            if receipt and not self._near:
                self._control.send(pb.FromWorker(receipt=pb.Receipt(**receipt._asdict())))
            waited = now - max(last_frame, incoming.header.compute.issued)
            if not incoming.header.HasField("shared"):
                self._driver.count_received(len(frame), max(0.0, waited))
            last_frame = now
            if whole:
                await self._begin(*whole, learner)
                del whole  # or it would outlive its job by a round

    def answered(self, job: int) -> None:
        """Gradients are going up, and say as much as `Received` would."""
        if job == self._newest_job:
            self._unacknowledged = 0

    def _on_header(self, header: pb.Header) -> bool:
        self._driver.expect(header.compute)
        self._clock.epoch = header.compute.epoch
        self._clock.has_passed(header.compute.issued)
        return True

    async def _begin(self, header: pb.Header, rows: Array, learner: WorkerLearner) -> None:
        order = header.compute
        if self._pool and header.HasField("shared"):
            rows = view_of(header.shared, framing.DTYPES[header.shape.type], header.shape.size)[
                None
            ]
            learner.allocate, learner.points_are_lent = self._pool.allocate, True
            self.pool_for_sums = self._pool if order.sums or order.limit == 1 else None
        point: Array = rows[0]
        if point.nbytes > CHUNK_BYTES:
            switch_at_once()
        untrained = learner.problem.untrained
        precision = self._driver.precision or precision_for(
            self._name, learner.seed, point, untrained
        )
        self._driver.precision = precision
        if order.base and self._held is not None:
            point = await aside(self._held.nbytes, partial(precision.apply, self._held, rows))
        self._held = point if precision.catch_up else None
        self._driver.begin(order, point)
        self._acknowledge(order.job, rows.nbytes)

    def _acknowledge(self, job: int, size: int) -> None:
        self._newest_job = job
        self._unacknowledged += framing.point_cost(size)
        if self._unacknowledged >= framing.POINT_WINDOW // 2:
            self._unacknowledged = 0
            self._control.send(pb.FromWorker(received=pb.Received(job=job)))


async def aside(size: int, function: Callable[[], Array]) -> Array:
    """In a thread, if it works through so many bytes that it would hold the event loop up."""
    return await asyncio.to_thread(function) if size > CHUNK_BYTES else function()
