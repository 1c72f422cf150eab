"""Drives the worker's state machine in real time, from the event loop and the compute thread.

One lock guards the state machine. The event loop feeds it the server's messages and takes what is
to be sent. The compute thread feeds it gradients, and waits here for their deadlines.
"""

import asyncio
import math
import secrets
import threading
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from rennala_core.arrays import Array, frozen
from rennala_core.codecs.base import Codec
from rennala_core.coordinator.job_args import JobArgs
from rennala_core.errors import printable
from rennala_core.learning.accumulators import Accumulator, Delivery
from rennala_core.limits import FRAME_BYTES
from rennala_core.network.flow import Window
from rennala_core.power.cost import Cost, JobCosts
from rennala_core.power.piece import Piece
from rennala_core.problems.base import Remark
from rennala_core.spec.exchange import Exchange
from rennala_core.worker import commands as do
from rennala_core.worker.state import WorkerState
from rennala_core.worker.stopwatch import Stopwatch
from rennala_proto import rennala_pb2 as pb
from rennala_proto.deliveries import describe, job_in, recorded_in, speculation_in
from rennala_worker.clock import Clock
from rennala_worker.compute_throttle import Throttle

_LONGEST_TEXT = 8000  # characters of an error or a remark
_LONGEST_WAIT = 0.5  # seconds before the clock is read again, since its estimate moves


@dataclass(eq=False, kw_only=True)
class ActiveJob(do.Progress):
    """A job with its tensors and its timing. Only the driver changes these fields."""

    order: pb.Compute
    point: Array
    accumulator: Accumulator = field(init=False)  # made by the compute thread, before any release
    set_aside: Delivery | None = None  # a stopped job's local steps, which may join a later round
    is_moving: bool = False  # to a new point, and nothing can be taken from it meanwhile
    is_stopped: bool = False
    released_at: float = 0.0
    moved_at: float | None = None  # when it last moved, if it has a power
    overrun: float = 0.0  # seconds by which the last released gradient missed its deadline
    # Deadlines count from this time. It is paired with the work that was released by then.
    paced_from: tuple[float, float] | None = None
    costs: JobCosts | None = None
    reported: int = 0  # gradients that the worker's effort counts as finished

    def work(self, computed: int) -> float:
        """Returns the work of the job's first gradients, or of an algorithm's first results."""
        gradients = computed + self.extra
        return self.costs.total(gradients) if self.costs else gradients


class PendingUpload(NamedTuple):
    """Gradients that have been taken from their job. `rows` must be called, and only once."""

    header: pb.Gradients
    fetch: Callable[[], object] | None  # copies them from a device
    encode: Callable[[], Array]
    is_slow: bool  # `rows` takes long enough to need a thread
    may_overtake: bool  # the job's last upload went unasked, so the server may not have read it

    def rows(self) -> Array:
        if self.fetch:
            self.fetch()
        return self.encode()


class JobDriver:
    """The real driver of `WorkerState`. It must be made on the event loop."""

    def __init__(self, exchange: Exchange, rank: int) -> None:
        self.clock = Clock()
        self.cost: Cost | None = None  # set before the first job
        self.uplink = Window(0.0, colocated=True)
        # The first optimizer's life gets a random number, which no earlier process of this rank is
        # likely to have used.
        self._state: WorkerState[ActiveJob] = WorkerState(exchange, life=secrets.randbits(40))
        self._rank = rank
        self._changed = threading.Condition(threading.Lock())
        self._throttle = Throttle()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._has_upload = asyncio.Event()
        self._has_report = asyncio.Event()
        self._remarks: deque[Remark] = deque()
        self._effort = pb.Effort()  # since this connection was made
        self._dropped_before = 0  # on earlier connections
        self._too_early = 0  # of the dropped gradients, those whose deadline had not come
        self._stopwatch = Stopwatch()
        self._working_before = 0.0  # seconds that earlier connections have reported
        self._is_closed = False

    # The event loop calls these. None of them waits for a gradient.

    def connect(self, uplink: Window, has_upload: asyncio.Event, has_report: asyncio.Event) -> None:
        """Starts on a new connection. The events are set when there is something to take."""
        with self._changed:
            self.uplink = uplink
            self._has_upload = has_upload
            self._has_report = has_report
            self._state.connected(uplink)
            self._working_before += self._effort.working
            self._effort = pb.Effort()
            self._dropped_before = self._state.dropped - self._too_early

    def close(self) -> None:
        """Stops the job, and lets the compute thread end."""
        with self._changed:
            self._is_closed = True
            self._carry_out(self._state.cancelled(through=2**64))  # above every job's id

    def expect(self, order: pb.Compute) -> None:
        """A job's header has arrived."""
        with self._changed:
            self._carry_out(self._state.point_coming(job_in(order)))

    def begin(
        self,
        order: pb.Compute,
        point: Array,
        codec: Codec,
        arrived: float,
        args: JobArgs | None = None,
    ) -> None:
        """A job's point has arrived whole. Under an algorithm, that holds its `args`."""
        job = job_in(order)._replace(args=args)
        new = ActiveJob(
            job=job,
            costs=self.cost.of_job(job.cost_key) if self.cost else None,
            began=arrived,
            sums=order.sums,
            may_sum=order.may_sum,
            speculation=speculation_in(order),
            codec=codec,
            order=order,
            point=frozen(point),
        )
        with self._changed:
            self._carry_out(self._state.point_arrived(new))

    def ask(self, upload: pb.Upload) -> None:
        """The server asks for a job's sum."""
        rest_until = self.clock.now() + upload.rest if upload.rest else 0.0
        with self._changed:
            self._state.asked(upload.job, recorded_in(upload), rest_until)
            self._carry_out([])

    def cancel(self, cancel: pb.CancelJob) -> pb.Cancelled:
        """Stops the jobs that the server has cancelled, and returns the answer to send."""
        with self._changed:
            *commands, reply = self._state.cancelled(cancel.job)
            self._carry_out(commands)
        assert isinstance(reply, do.CancelReply)
        return pb.Cancelled(request=cancel.request, **reply._asdict())

    def follow(self, schedule: pb.Schedule) -> float:
        """Takes in a piece of the power schedule, and returns the time from which it holds."""
        pieces = [
            Piece(p.start, p.level, p.slope, p.amplitude, p.frequency, p.phase)
            for p in schedule.pieces
        ]
        with self._changed:
            now = self.clock.now()
            current = self._state.current
            # An operator's change of power cannot act on the past.
            at = max(now, pieces[0].start) if schedule.change else pieces[0].start
            # The current job's deadlines count from its start, so the schedule is kept from there.
            # With no job, a second is kept for a point that has only just arrived.
            needed_from = (current.moved_at or current.began) if current else now - 1
            self._throttle.replace(pieces, schedule.until, at, needed_from)
            self._changed.notify()
        return at

    def take_upload(self) -> PendingUpload | pb.Failure | None:
        """Returns what to send on the tensor stream, which has room now."""
        with self._changed:
            if (current := self._state.current) and current.is_moving:
                return None
            match self._state.uplink_free():
                case [do.Deliver() as deliver, *rest]:
                    self._obey(rest)
                    return self._take_gradients(deliver)
                case [do.Fail(job, error)]:
                    return pb.Failure(job=job, error=printable(error))
        return None

    def take_report(self) -> pb.FromWorker | None:
        """Returns what to send on the control stream, which has room now."""
        if self._remarks:
            text, echo, fatal = self._remarks.popleft()
            text = printable(text)[:_LONGEST_TEXT]
            return pb.FromWorker(remark=pb.Remark(text=text, echo=echo, fatal=fatal))
        with self._changed:
            match self._state.control_free(self.clock.now()):
                case [do.Announce(job, end), *rest]:
                    self._obey(rest)
                    return pb.FromWorker(announce=pb.Announce(job=job, end=end))
        return None

    def is_wanted(self, job: int) -> bool:
        return self._state.is_wanted(job)

    def count_received(self, size: int, seconds: float) -> None:
        with self._changed:
            self._effort.received += size
            self._effort.receiving += seconds

    def copy_effort(self, into: pb.Effort) -> None:
        with self._changed:
            self._effort.working = self._stopwatch.seconds(self.clock.now()) - self._working_before
            into.CopyFrom(self._effort)
            into.dropped = self._state.dropped - self._too_early - self._dropped_before

    # The compute thread calls these.

    def wait_for_job(self, after: ActiveJob | None) -> ActiveJob | None:
        """Returns the next job, or None once the driver is closed."""
        state = self._state
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or state.current not in (None, after))
            return state.current

    def start(self, job: ActiveJob, *, is_spoilt: bool) -> bool:
        """Takes up the job. Returns whether the local optimizer must restart first."""
        with self._changed:
            commands = self._state.started(job, is_spoilt=is_spoilt)
        return any(isinstance(command, do.RestartOptimizer) for command in commands)

    def accumulate_in(self, job: ActiveJob, accumulator: Accumulator) -> None:
        job.accumulator = accumulator

    def begin_move(self, job: ActiveJob) -> ActiveJob | None:
        """Returns the newer point to move to, if one has come. Call `end_move` after the move."""
        with self._changed:
            match self._state.before_gradient(job):
                case [do.Move() as move]:
                    to: ActiveJob = move.to
                    job.point = to.point
                    job.is_moving = True
                    return to
        return None

    def end_move(self, job: ActiveJob) -> None:
        with self._changed:
            job.is_moving = False
            if job.paced_from:  # count from here, so that the throttle may forget the past
                job.moved_at = self._deadline(job, job.computed)
                job.paced_from = (job.moved_at, job.work(job.computed))
            self._carry_out([])

    def deadline(self, job: ActiveJob, gradients: int) -> float:
        """Returns the time from which the job may have released that many gradients."""
        with self._changed:
            return self._deadline(job, gradients)

    def finished(self, job: ActiveJob, seconds: float) -> float:
        """Counts a gradient that took `seconds` to compute. Returns the deadline of the next."""
        with self._changed:
            began = self._deadline(job, job.computed)
            job.extra += job.accumulator.extra
            self._state.finished(job)
            allowed = self._deadline(job, job.computed) - began
            self._effort.computed += 1 + job.accumulator.extra
            self._effort.busy += seconds
            self._too_early += job.is_stopped
            if job.paced_from and seconds > allowed:
                self._effort.overdue += 1
            return self._deadline(job, job.computed + 1)

    def release(self, job: ActiveJob, ready: float) -> bool:
        """Waits for the deadline of the job's computed gradients, and then makes them count.

        `ready` is when their computation ended. Returns False if the job is stopped first.
        """
        with self._changed:
            while not job.is_stopped:
                deadline = self._deadline(job, job.computed)
                now = self.clock.now()
                if not job.may_release:
                    self._changed.wait()
                elif now < deadline:
                    self._changed.wait(min(deadline - now, _LONGEST_WAIT))
                else:
                    job.accumulator.keep()
                    job.released_at = now
                    self._count_finished(job, job.computed + job.extra)
                    if not job.wants_more:
                        self._stop_the_watch(now)
                    job.overrun = max(0.0, ready - deadline) if job.paced_from else 0.0
                    self._carry_out(self._state.released(job, now, job.accumulator.unstepped))
                    return True
        return False

    def sleep(self, job: ActiveJob, seconds: float) -> None:
        """Waits for `seconds`, or until the job is stopped."""
        with self._changed:
            self._changed.wait_for(lambda: job.is_stopped, seconds)

    def fail(self, job: ActiveJob, error: str) -> None:
        with self._changed:
            self._state.failed(job, error[-_LONGEST_TEXT:])
            self._carry_out([])

    def remark(self, remark: Remark) -> None:
        """Passes one of the problem's remarks on to the server."""
        self._remarks.append(remark)
        self._wake(self._has_report)

    # These need the lock.

    def _carry_out(self, commands: list[do.Command[ActiveJob]]) -> None:
        """Obeys an event's commands, and wakes the writers if the event left something to send."""
        self._obey(commands)
        if self._state.has_upload:
            self._wake(self._has_upload)
        if self._state.has_announcement:
            self._wake(self._has_report)

    def _obey(self, commands: list[do.Command[ActiveJob]]) -> None:
        for command in commands:
            match command:
                case do.Begin(job):
                    if not self._stopwatch.is_running:
                        self._stopwatch.start(job.began)
                    self._changed.notify()
                case do.RetryRelease():
                    self._changed.notify()
                case do.Stop(job, set_aside):
                    self._close_effort(job)
                    job.is_stopped = True
                    job.set_aside = job.accumulator.take() if set_aside else None
                    self._changed.notify()
                case do.KeepSum(job):
                    job.accumulator.sum_from_now()
                case do.WakeAt(time):
                    self._set_timer(time)

    def _close_effort(self, job: ActiveJob) -> None:
        """Counts the seconds and the finished gradients of a job that is being stopped.

        A throttled worker computes ahead, so a gradient counts only once its deadline has passed.
        """
        now = self.clock.now()
        self._stop_the_watch(now)
        held = range(job.released + 1, job.computed + 1)
        due = bisect_right(held, now, key=partial(self._deadline, job))
        self._too_early += len(held) - due
        if due:
            self._count_finished(job, job.released + due + job.extra)

    def _count_finished(self, job: ActiveJob, gradients: int) -> None:
        self._effort.finished += gradients - job.reported
        job.reported = gradients

    def _stop_the_watch(self, now: float) -> None:
        if self._stopwatch.is_running:
            self._stopwatch.stop(now)

    def _set_timer(self, time: float) -> None:
        """Only events from the event loop ask for a timer, so this runs on the loop."""
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(time - self.clock.now(), self._ring, time)

    def _ring(self, time: float) -> None:
        with self._changed:
            self._state.woke(time)
            self._carry_out([])

    def _wake(self, event: asyncio.Event) -> None:
        with suppress(RuntimeError):  # the loop has closed, and the process is leaving
            self._loop.call_soon_threadsafe(event.set)

    def _deadline(self, job: ActiveJob, gradients: int) -> float:
        # Pacing begins with the job, or when the worker was first given a power.
        if job.paced_from is None:
            if self._throttle.since == math.inf:  # the worker is unthrottled
                return job.began
            job.paced_from = (max(job.began, self._throttle.since), job.work(job.released))
        start, done_before = job.paced_from
        return self._throttle.deadline(start, job.work(gradients) - done_before)

    def _take_gradients(self, deliver: do.Deliver[ActiveJob]) -> PendingUpload:
        """Takes a delivery's gradients from their job, to be encoded later without the lock."""
        job = deliver.progress
        delivery = job.set_aside or job.accumulator.take(deliver.size)
        job.set_aside = None
        header = pb.Gradients(
            round=deliver.round,
            job=deliver.job,
            first=deliver.first,
            count=deliver.size,
            began=job.moved_at or job.began,
            released=job.released_at,
            overrun=job.overrun,
            seconds=deliver.seconds,
        )
        describe(delivery, deliver.segments, header)
        key = (self._rank, deliver.round, deliver.first)  # seeds a codec's random rounding
        encode = job.accumulator.send(delivery, job.codec, key)
        may_overtake = job.speculation is not None and deliver.first > job.job.first
        is_large = job.codec.point_bytes > FRAME_BYTES
        is_slow = delivery.fetch is not None or (is_large and not job.codec.is_identity)
        return PendingUpload(header, delivery.fetch, encode, is_slow, may_overtake)
