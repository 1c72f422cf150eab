"""A worker's life on one connection: join, set up, and then take points and give gradients."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import grpc

from rennala_core.arrays import Array
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.learning.precision import Precision, precision_for
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.dialing import Dialer
from rennala_proto.options import CHUNK_BYTES
from rennala_proto.scheduling import switch_at_once
from rennala_proto.shared import SlabPool, trial_handle, view_of
from rennala_worker.compute_thread import ComputeThread
from rennala_worker.control_stream import ControlStream, through, together
from rennala_worker.job_driver import JobDriver

SetUp = Callable[[], Awaitable[WorkerLearner]]


class Connection:
    def __init__(
        self,
        dialer: Dialer,
        control: ControlStream,
        data: grpc.aio.Channel,
        driver: JobDriver,
        pool: SlabPool | None,
    ) -> None:
        """With a `pool`, it offers the server shared memory."""
        self._dialer, self._control, self._data = dialer, control, data
        self._driver, self._clock = driver, driver.clock
        self._gradients_ready = asyncio.Event()
        self._unacknowledged = 0  # the cost of the points that the server may think are on the way
        self._newest_job = 0
        self._precision: Precision | None = None  # known from the first point
        self._held: Array | None = None  # the last point, if differences may follow
        self._pool, self._shares = pool, False
        self._lent: Array | None = None  # the last sum, which the server may still be reading
        wake = partial(_wake, asyncio.get_running_loop())
        driver.connect(partial(wake, self._gradients_ready), partial(wake, control.wake))

    async def work(self, welcome: pb.Welcome, set_up: SetUp) -> None:
        """Ends only by raising."""
        await together(
            self._control.listen(self._clock, self._obey),
            self._control.speak(self._driver.take_report),
            self._control.probe(self._driver.copy_effort),
            self._exchange_tensors(welcome, set_up),
        )

    def _obey(self, message: pb.ToWorker) -> None:
        match message.WhichOneof("kind"):
            case "upload":
                self._driver.ask(message.upload)
            case "cancel":
                self._control.send(pb.FromWorker(cancelled=self._driver.cancel(message.cancel)))
            case "schedule":
                time = self._driver.follow(message.schedule)
                if change := message.schedule.change:
                    self._control.send(pb.FromWorker(applied=pb.Applied(change=change, time=time)))

    async def _exchange_tensors(self, welcome: pb.Welcome, set_up: SetUp) -> None:
        learner = await set_up()
        if self._pool:
            await asyncio.to_thread(self._pool.stock, welcome.point_bytes, private=0)
        await self._control.synchronised.wait()  # the schedule came before the first echo
        if self._driver.adopt(learner):
            ComputeThread(self._driver, learner).start()
        name = "int8" if welcome.int8 else "bfloat16" if welcome.narrow else "full"
        untrained = learner.problem.untrained
        self._precision_like = partial(precision_for, name, learner.seed, untrained=untrained)
        method: Callable[..., Any] = self._data.stream_stream(framing.TENSORS_METHOD)
        call = method(metadata=self._dialer.metadata)
        attach = pb.Header(
            attach=pb.Attach(session=welcome.session, card=trial_handle() if self._pool else None)
        )
        await through(call, call.write(framing.encode(attach)))
        await together(self._receive_points(call, learner), self._send_gradients(call, welcome))

    async def _receive_points(self, call: Any, learner: WorkerLearner) -> None:
        incoming = framing.Incoming(self._on_header)
        last_frame = 0.0
        while True:
            frame = await through(call, call.read())
            whole, now = incoming.feed(frame), self._clock.now()
            waited = now - max(last_frame, incoming.header.compute.issued)
            if not incoming.header.HasField("shared"):
                self._driver.count_received(len(frame), max(0.0, waited))
            last_frame = now
            if whole:
                header, rows = whole
                order = header.compute
                if self._pool and header.HasField("shared"):
                    rows = view_of(
                        header.shared, framing.DTYPES[header.shape.type], header.shape.size
                    )[None]
                    learner.allocate, learner.points_are_lent = self._pool.allocate, True
                    self._shares = order.sums or order.limit == 1
                self._driver.begin(order, await self._point_from(order, rows))
                self._acknowledge(order.job, rows.nbytes)
                del whole, rows  # or they would outlive their job by a round

    async def _point_from(self, order: pb.Compute, rows: Array) -> Array:
        point: Array = rows[0]
        if point.nbytes > CHUNK_BYTES:
            switch_at_once()
        precision = self._precision = self._precision or self._precision_like(point)
        if order.base and self._held is not None:
            point = await _aside(self._held.nbytes, partial(precision.apply, self._held, rows))
        self._held = point if precision.catch_up else None
        return point

    def _on_header(self, header: pb.Header) -> bool:
        self._driver.expect(header.compute)
        self._clock.epoch = header.compute.epoch
        self._clock.has_passed(header.compute.issued)
        return True

    def _acknowledge(self, job: int, size: int) -> None:
        self._newest_job = job
        self._unacknowledged += framing.point_cost(size)
        if self._unacknowledged >= framing.POINT_WINDOW // 2:
            self._unacknowledged = 0
            self._control.send(pb.FromWorker(received=pb.Received(job=job)))

    async def _send_gradients(self, call: Any, welcome: pb.Welcome) -> None:
        while True:
            self._gradients_ready.clear()
            while await self._send_what_is_ready(call, welcome):
                pass
            await self._gradients_ready.wait()

    async def _send_what_is_ready(self, call: Any, welcome: pb.Welcome) -> bool:
        if (taken := self._driver.take_upload()) is None:
            return False
        if isinstance(taken, pb.Failure):
            await through(call, call.write(framing.encode(pb.Header(failure=taken))))
            return True
        gradients, tensor = taken
        assert self._precision is not None
        encode = partial(
            self._precision.encode, tensor, welcome.place, gradients.round, gradients.first
        )
        tensor = await _aside(tensor.nbytes * (tensor.dtype != self._precision.wire_type), encode)
        gradients.run, self._control.has_delivered = welcome.run, True
        self._driver.copy_effort(gradients.effort)
        if gradients.job == self._newest_job:
            self._unacknowledged = 0
        handle = None
        if self._pool and self._shares:
            # The server has read the last one, or no longer wants it, or it would not have asked.
            handle, self._lent = self._pool.share(tensor[0]) or (None, None)
        for frame in framing.Outgoing(tensor, handle=handle).frames(pb.Header(gradients=gradients)):
            await through(call, call.write(frame))
            if not self._driver.state.is_wanted(gradients.job):
                break
        return True


async def _aside(size: int, function: Callable[[], Array]) -> Array:
    """In a thread, if it works through so many bytes that it would hold the event loop up."""
    return await asyncio.to_thread(function) if size > CHUNK_BYTES else function()


def _wake(loop: asyncio.AbstractEventLoop, event: asyncio.Event) -> None:
    with suppress(RuntimeError):  # the loop has closed, and the process is leaving
        loop.call_soon_threadsafe(event.set)
