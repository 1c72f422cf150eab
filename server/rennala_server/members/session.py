"""The server's state for one connection of a worker or a supervisor."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable

from rennala_core.arrays import Array
from rennala_core.network.flow import Meter, Window
from rennala_core.network.sender import PointSender
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from rennala_proto.shared import Reader
from rennala_server.members.point_writer import PointWriter
from rennala_server.members.stream_watch import StreamWatch

OUTBOX_MESSAGES = 4096  # a peer that lets this many pile up is disconnected
_MOST_THREADS = 1024


class Session:
    """Holds what the server knows about one connected worker or supervisor.

    Other objects read the public attributes, and call a method to say what has happened. A worker's
    session goes through `open_tensor_stream`, `link_measured` if its link must be measured, `join`
    and `close`. A supervisor's session has only the control stream.
    """

    def __init__(self, hello: pb.Hello, worker: int) -> None:
        self.worker = worker
        self.role = hello.role
        self.private = hello.private  # the worker has data of its own
        self.key = secrets.token_hex(16)  # a secret, by which the worker's other calls name this

        # How far the session has come.
        self.is_link_measured = False
        self.attached = False  # it has joined the run, and may be given jobs
        self._is_dismissed = False
        self.closed = asyncio.Event()

        # The control stream.
        self._outbox: deque[pb.ToWorker] = deque()
        self._has_messages = asyncio.Event()
        self.pace = 1.0  # the factor by which the peer was last told to space out its probes
        self.last_heard = time.monotonic()
        self.round_trip: float | None = None

        # The tensor stream.
        self.points = PointWriter()
        self.incoming: framing.Incoming | None = None
        self.meter = Meter(colocated=True)  # measures the rate of the worker's uploads
        self.reader = Reader()  # copies the worker's sums out of shared memory
        self.moved_at = 0.0  # on the run's clock: when part of a tensor last crossed its link
        self._watch = StreamWatch()

        # What the worker has reported.
        self.device = ""
        self.threads = 0
        self.last_error = ""
        self._effort = pb.Effort()

    @property
    def shares(self) -> bool:
        """Whether points and sums travel through shared memory."""
        return self.points.shares

    @property
    def is_live(self) -> bool:
        return self.attached and not self._is_dismissed and not self.closed.is_set()

    @property
    def is_transferring(self) -> bool:
        return self.points.is_busy or bool(self.incoming and self.incoming.bytes_so_far)

    def open_tensor_stream(
        self,
        attach: pb.Attach,
        incoming: framing.Incoming,
        *,
        shares: bool,
        finishes_old_points: bool,
    ) -> None:
        """Sets up both directions of the tensor stream from the stream's first message."""
        self.incoming = incoming
        self.device = attach.device[:32]
        self.threads = min(attach.threads, _MOST_THREADS)
        window = Window(0.0, colocated=True)
        if attach.remote and not shares:
            window = Window(attach.round_trip)
            self.meter = Meter()
            if attach.rate:
                self.meter.assume(attach.rate)
        # `attach.held` is the round of a point that the worker already has, or 0.
        sender: PointSender[framing.Message] = PointSender(
            window, attach.held or None, finishes_old_points=finishes_old_points
        )
        self.points.open(sender, shares=shares)

    def link_measured(self) -> None:
        """Notes that the worker's bandwidth probe has arrived, so its link has been measured."""
        self.is_link_measured = True

    def join(self) -> None:
        """Notes that the worker is ready for jobs."""
        self.attached = True

    def dismiss(self, reason: str) -> None:
        """Tells the worker to go, and closes the session once that has had time to arrive."""
        self._is_dismissed = True
        self.send(pb.ToWorker(finish=pb.Finish(why=pb.Finish.DROPPED, reason=reason)))
        asyncio.get_running_loop().call_later(2, self.close)

    def close(self) -> None:
        """Makes the handlers of both streams end. They then free the session's rank."""
        self.closed.set()

    def heard(self) -> float:
        """Notes that a control message has arrived. Returns the seconds of silence before it."""
        before = self.last_heard
        self.last_heard = time.monotonic()
        return self.last_heard - before

    def frame_arrived(self, frame: bytes) -> tuple[pb.Header, Array] | None:
        """Takes a frame of the tensor stream. Returns the tensor that it completes, if any."""
        incoming = self.incoming
        assert incoming is not None
        self.last_heard = time.monotonic()
        whole = incoming.feed(frame)
        begins_tensor, ends_tensor = incoming.edges
        if ack := self.meter.arrived(len(frame), self.last_heard, begins_tensor, ends_tensor):
            self.send(pb.ToWorker(ack=pb.Ack(**ack._asdict())))
        return whole

    def tensor_moved(self, now: float) -> None:
        """Notes that part of a tensor has crossed the link. `now` is on the run's clock."""
        self.moved_at = now

    def effort_reported(self, effort: pb.Effort, now: float) -> pb.Effort | None:
        """Keeps the worker's latest report of its work, and returns the report before it.

        Reports come on both streams. Returns None if this report has nothing new, or if a later
        report has overtaken it. `now` is on the run's clock.
        """
        before = self._effort
        if _totals_in(effort) <= _totals_in(before):
            return None
        self._effort = effort
        if effort.received > before.received and self.is_transferring:
            self.moved_at = now
        return before

    def failed(self, error: str) -> None:
        """Keeps the error of a failed job, to be quoted if the worker is dropped."""
        self.last_error = error

    def echo(self, probe: pb.Probe, now: float, epoch: float | None, pace: float) -> None:
        """Answers a probe, and tells the peer how many times rarer its probes should be.

        `now` is on the monotonic clock, and `epoch` is that clock's reading at the run's time 0.
        """
        self.pace = pace
        self.send(pb.ToWorker(echo=pb.Echo(sent=probe.sent, now=now, epoch=epoch, pace=pace)))

    def probed(self, probe: pb.Probe, now: float) -> bool:
        """Takes in a probe's byte counts and round trip.

        Returns whether the tensor stream is dead, as it is when a NAT has forgotten it.
        """
        window = self.points.window
        if self._watch.probed(probe, now, self.pace, window, self.meter):
            self.round_trip = probe.round_trip
            window.probed(probe.round_trip)
            return self._watch.is_dead
        return False

    def cancel(self, job: int, request: int = 0) -> None:
        """Cancels the job, and drops its tensors in both directions. `request` is an operator's."""
        self.points.withdraw()
        if self.incoming:
            self.incoming.abandon()
        self.send(pb.ToWorker(cancel=pb.CancelJob(job=job, request=request)))

    def send(self, message: pb.ToWorker) -> None:
        """Queues a message for the control stream."""
        if len(self._outbox) >= OUTBOX_MESSAGES:
            self.close()
        else:
            self._outbox.append(message)
            self._has_messages.set()

    async def write_messages(self, write: Callable[[pb.ToWorker], Awaitable[None]]) -> None:
        """Writes the queued messages, until it is cancelled."""
        while True:
            await self._has_messages.wait()
            self._has_messages.clear()
            while self._outbox:
                await write(self._outbox.popleft())


def _totals_in(effort: pb.Effort) -> tuple[float, ...]:
    return effort.computed, effort.finished, effort.received, effort.working
