"""What the event loop and the compute thread share: the job in hand, under one lock.

The methods are the event loop's, and never wait for a gradient.
"""

import threading
import time
from collections import deque
from collections.abc import Callable

from rennala_core.arrays import Array, frozen
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.power.piece import Piece
from rennala_core.problems.base import Remark
from rennala_proto import rennala_pb2 as pb
from rennala_worker.clock import Clock
from rennala_worker.job import Job
from rennala_worker.throttle import Throttle

LONGEST_TEXT = 8000  # characters of an error or a remark


class JobDriver:
    """It outlives a connection, and so does its job, for as long as one server holds the run."""

    def __init__(self) -> None:
        self.clock = Clock()
        self.wake_tensors: Callable[[], None] = lambda: None
        self.wake_control: Callable[[], None] = lambda: None
        self._learner: WorkerLearner | None = None
        self.changed = threading.Condition(threading.Lock())
        self.throttle = Throttle()
        self.job: Job | None = None
        self._before: Job | None = None  # the job that it replaced, while that holds late steps
        self._orphan: Job | None = None  # the job of a connection that broke
        self._owed = 0  # the job of an Upload that must be answered
        self._cancelled_through = 0
        self._last_cancelled = 0, pb.Cancelled()
        self.closed = False
        self.effort = pb.Effort()
        self.remarks: deque[Remark] = deque()

    def connect(self, wake_tensors: Callable[[], None], wake_control: Callable[[], None]) -> None:
        """These tell the event loop that there is something to take."""
        with self.changed:
            self.wake_tensors, self.wake_control = wake_tensors, wake_control
            self.effort, self._owed, self._before = pb.Effort(), 0, None
            self._orphan = self.job

    def seat(self, learner: WorkerLearner) -> bool:
        """Returns whether it is new here, and so needs an engine."""
        is_new, self._learner = self._learner is None, learner
        self.remarks = learner.problem.remarks
        self.wake_control()
        return is_new

    def expect(self, order: pb.Compute) -> None:
        """A job's point has begun to arrive. If the job is the old connection's, that goes on."""
        with self.changed:
            orphan, self._orphan = self._orphan, None
            goes_on = orphan is not None and orphan is self.job and orphan.becomes(order)
        if goes_on:
            self.wake_control()
            self.wake_tensors()
        elif orphan or not (self._learner and self._learner.late):
            self.cancel(order.job - 1)

    def close(self) -> None:
        with self.changed:
            self.closed, self.job = True, None
            self.changed.notify()

    def begin(self, order: pb.Compute, point: Array) -> None:
        with self.changed:
            if order.job > max(self._cancelled_through, self.job.order.job if self.job else 0):
                self._set_aside(self.job)
                self.job = Job(order, frozen(point), began=self.clock.now())
                self.changed.notify()

    def cancel(self, through: int) -> pb.Cancelled:
        """Says what job `through` lost, even if the next point overtook this and stopped it."""
        with self.changed:
            self._cancelled_through = max(self._cancelled_through, through)
            job = self.job
            self._set_aside(None)
            if job and job.order.job <= through:
                self.job = None
                self.effort.dropped += job.computed - job.sent
                self.changed.notify()
                unfinished = job.released < job.computed or job.wants_more()
                lost = pb.Cancelled(
                    round=job.order.round, finished=job.holds, unfinished=unfinished
                )
                self._last_cancelled = job.order.job, lost
            elif self._last_cancelled[0] != through:
                return pb.Cancelled()
            return self._last_cancelled[1]

    def is_current(self, job: int) -> bool:
        return job > self._cancelled_through

    def follow(self, schedule: pb.Schedule) -> float:
        """Returns the time from which the schedule counts."""
        pieces = [
            Piece(p.start, p.level, p.slope, p.amplitude, p.frequency, p.phase)
            for p in schedule.pieces
        ]
        with self.changed:
            now = self.clock.now()
            at = max(now, pieces[0].start) if schedule.change else pieces[0].start
            needed_from = self.job.began if self.job else now - 1
            self.throttle.replace(pieces, schedule.until, at, needed_from)
            self.changed.notify()
        return at

    def ask(self, upload: pb.Upload) -> None:
        with self.changed:
            if self._learner is None:
                return
            self._learner.recorded(upload.recorded.life, upload.recorded.number)
            self._owed = upload.job if self._learner.late else 0
            for job in self._before, self.job:
                if job and job.order.job == upload.job:
                    job.asked = job.holds > 0 or not self._owed
                    job.rest_until = upload.rest and time.monotonic() + upload.rest

    def take(self) -> tuple[pb.Gradients, Array] | pb.Failure | None:
        with self.changed:
            job = None if self.job is self._orphan else self.job
            if job and job.is_full:
                self.changed.notify()
            taken = (self._before and self._before.take()) or (job and job.take())
            if not taken:
                return job.take_failure() if job else None
            self._owed = 0
            self._set_aside(None)  # older steps must not follow newer ones
            return taken

    def take_report(self) -> pb.FromWorker | None:
        if self.remarks:
            text, echo = self.remarks.popleft()
            return pb.FromWorker(remark=pb.Remark(text=text[:LONGEST_TEXT], echo=echo))
        with self.changed:
            jobs = [job for job in (self._before, self.job) if job and job is not self._orphan]
            if self._owed and not any(job.asked for job in jobs):
                owed, self._owed = self._owed, 0
                return pb.FromWorker(announce=pb.Announce(job=owed))
            return next(filter(None, (job.take_report() for job in jobs)), None)

    def count_received(self, size: int, seconds: float) -> None:
        with self.changed:
            self.effort.received += size
            self.effort.receiving += seconds

    def copy_effort(self, into: pb.Effort) -> None:
        with self.changed:
            into.CopyFrom(self.effort)

    def _set_aside(self, job: Job | None) -> None:
        """Take a replaced job's steps out of the model, which the next job is about to move."""
        self.effort.dropped += self._before.holds if self._before else 0
        self.effort.dropped += job.computed - job.released if job else 0
        self._before = job if job and job.holds else None
        if self._before:
            self._before.set_aside = self._before.accumulator.take()
        if self._owed:
            self.wake_control()
