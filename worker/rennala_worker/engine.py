"""The compute thread. It computes at full speed, and holds each gradient until its deadline.

Deadlines are absolute, so lateness does not add up. They are waited for here, because the event
loop's timers are coarse and can fire early. The loop's methods never wait for a gradient.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from rennala_core.arrays import Array, frozen
from rennala_core.errors import InputError, user_traceback
from rennala_core.learning.accumulators import Contributor
from rennala_core.power.piece import Piece
from rennala_core.problems.base import Interrupted, Remark
from rennala_proto import rennala_pb2 as pb
from rennala_proto.options import CHUNK_BYTES
from rennala_worker.clock import Clock
from rennala_worker.job import Job
from rennala_worker.throttle import Throttle

_QUIET_SLACK = 0.002  # seconds that a batch may be held past the round's earliest end
_REST = 0.003  # seconds between two batches
_LONGEST_WAIT = 0.5  # before reading the clock again, whose estimate moves
_ERROR_CHARACTERS = 8000

_one_gradient_at_a_time = threading.Lock()  # an earlier engine's thread may still be in one


class Engine:
    """It outlives a connection, and so does its job, for as long as one server holds the run."""

    def __init__(self) -> None:
        self.clock = Clock()
        self._wake_tensors: Callable[[], None] = lambda: None
        self._wake_control: Callable[[], None] = lambda: None
        self._contributor: Contributor | None = None
        self._changed = threading.Condition(threading.Lock())
        self._throttle = Throttle()
        self._job: Job | None = None
        self._before: Job | None = None  # the job that it replaced, while that holds late steps
        self._orphan: Job | None = None  # the job of a connection that broke
        self._owed = 0  # the job of an Upload that must be answered
        self._cancelled_through = 0
        self._last_cancelled = 0, pb.Cancelled()
        self._closed = False
        self._effort = pb.Effort()
        self._remarks: deque[Remark] = deque()

    # For the event loop

    def connect(self, wake_tensors: Callable[[], None], wake_control: Callable[[], None]) -> None:
        """These tell the event loop that there is something to take."""
        with self._changed:
            self._wake_tensors, self._wake_control = wake_tensors, wake_control
            self._effort, self._owed, self._before = pb.Effort(), 0, None
            self._orphan = self._job

    def start(self, contributor: Contributor) -> None:
        if self._contributor is None:
            self._contributor, self._remarks = contributor, contributor.problem.remarks
            threading.Thread(
                target=self._run, args=[contributor], name="compute", daemon=True
            ).start()
        self._wake_control()

    def expect(self, order: pb.Compute) -> None:
        """A job's point has begun to arrive. If the job is the old connection's, that goes on."""
        with self._changed:
            orphan, self._orphan = self._orphan, None
            goes_on = orphan is not None and orphan is self._job and orphan.becomes(order)
        if goes_on:
            self._wake_control()
            self._wake_tensors()
        elif orphan or not (self._contributor and self._contributor.late):
            self.cancel(order.job - 1)

    def close(self) -> None:
        with self._changed:
            self._closed, self._job = True, None
            self._changed.notify()

    def begin(self, order: pb.Compute, point: Array) -> None:
        with self._changed:
            if order.job > max(self._cancelled_through, self._job.order.job if self._job else 0):
                self._set_aside(self._job)
                self._job = Job(order, frozen(point), began=self.clock.now())
                self._changed.notify()

    def cancel(self, through: int) -> pb.Cancelled:
        """Says what job `through` lost, even if the next point overtook this and stopped it."""
        with self._changed:
            self._cancelled_through = max(self._cancelled_through, through)
            job = self._job
            self._set_aside(None)
            if job and job.order.job <= through:
                self._job = None
                self._effort.dropped += job.computed - job.sent
                self._changed.notify()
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
        with self._changed:
            now = self.clock.now()
            at = max(now, pieces[0].start) if schedule.change else pieces[0].start
            needed_from = self._job.began if self._job else now - 1
            self._throttle.replace(pieces, schedule.until, at, needed_from)
            self._changed.notify()
        return at

    def ask(self, upload: pb.Upload) -> None:
        with self._changed:
            if self._contributor is None:
                return
            self._contributor.recorded(upload.recorded.life, upload.recorded.number)
            self._owed = upload.job if self._contributor.late else 0
            for job in self._before, self._job:
                if job and job.order.job == upload.job:
                    job.asked = job.holds > 0 or not self._owed
                    job.rest_until = upload.rest and time.monotonic() + upload.rest

    def take(self) -> tuple[pb.Gradients, Array] | pb.Failure | None:
        with self._changed:
            job = None if self._job is self._orphan else self._job
            if job and self._is_full(job):
                self._changed.notify()
            taken = (self._before and self._before.take()) or (job and job.take())
            if not taken:
                return job.take_failure() if job else None
            self._owed = 0
            self._set_aside(None)  # older steps must not follow newer ones
            return taken

    def take_report(self) -> pb.FromWorker | None:
        if self._remarks:
            text, echo = self._remarks.popleft()
            return pb.FromWorker(remark=pb.Remark(text=text[:_ERROR_CHARACTERS], echo=echo))
        with self._changed:
            jobs = [job for job in (self._before, self._job) if job and job is not self._orphan]
            if self._owed and not any(job.asked for job in jobs):
                owed, self._owed = self._owed, 0
                return pb.FromWorker(announce=pb.Announce(job=owed))
            return next(filter(None, (job.take_report() for job in jobs)), None)

    def count_received(self, size: int, seconds: float) -> None:
        with self._changed:
            self._effort.received += size
            self._effort.receiving += seconds

    def copy_effort(self, into: pb.Effort) -> None:
        with self._changed:
            into.CopyFrom(self._effort)

    def _set_aside(self, job: Job | None) -> None:
        """Take a replaced job's steps out of the model, which the next job is about to move."""
        self._effort.dropped += self._before.holds if self._before else 0
        self._effort.dropped += job.computed - job.released if job else 0
        self._before = job if job and job.holds else None
        if self._before:
            self._before.set_aside = self._before.accumulator.take()
        if self._owed:
            self._wake_control()

    # The compute thread

    def _run(self, contributor: Contributor) -> None:
        np.seterr(all="ignore")  # the server reports what is not finite
        job: Job | None = None
        while job := self._next_job(after=job):
            try:
                with suppress(Interrupted):
                    self._work_on(job, contributor)
            except BaseException as error:
                text = str(error) if isinstance(error, InputError) else user_traceback(error)
                with self._changed:  # what was done before the error is sent first
                    job.error, job.asked = text[-_ERROR_CHARACTERS:], True
                self._wake_tensors()

    def _next_job(self, after: Job | None) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._job not in (None, after))
            return self._job

    def _work_on(self, job: Job, contributor: Contributor) -> None:
        order = job.order
        quiet_until = min(job.began, order.issued + _QUIET_SLACK) + order.quiet + 1e-9
        with _one_gradient_at_a_time:
            job.accumulator = contributor.begin(job.point, order.round, order.sums)
            contributor.problem.interrupt_when(partial(self._must_stop, job))
        while job.wants_more():
            try:
                self._compute_batch(job, quiet_until)
            except Exception:
                if job.computed > job.released:
                    self._release(job)
                raise
            batch = job.computed - job.released
            if not self._release(job):
                return
            if not job.late and 1 < batch < CHUNK_BYTES // job.point.nbytes:
                # The round has probably just ended, and more messages would only slow its end.
                # Deadlines are absolute and compute is well ahead of them, so no work is lost.
                with self._changed:
                    self._changed.wait_for(lambda: self._job is not job, _REST)
                    if self._job is not job:
                        return
                quiet_until = max(quiet_until, self.clock.now() + _REST / 3)

    def _compute_batch(self, job: Job, quiet_until: float) -> None:
        """Add one gradient, and then those that are due by `quiet_until`."""
        order = job.order
        with self._changed:
            free, due = (self._deadline(job, job.computed + ahead) for ahead in (0, 1))
        while True:
            if self._must_stop(job):
                raise Interrupted
            started = time.monotonic() - job.rested
            with _one_gradient_at_a_time:
                job.accumulator.compute(order.first + job.computed)
            took = time.monotonic() - job.rested - started
            if self._remarks:
                self._wake_control()
            with self._changed:
                job.computed += 1
                self._effort.computed += 1
                self._effort.busy += took
                self._effort.overdue += job.paced_from is not None and took > due - free
                if self._job is not job:
                    self._effort.dropped += 1
                    raise Interrupted
                free, due = due, self._deadline(job, job.computed + 1)
            full = (job.computed - job.released + 1) * job.point.nbytes > CHUNK_BYTES
            if (
                full
                or job.accumulator.one_at_a_time
                or not job.wants_more()
                or max(self.clock.now(), due) > quiet_until
            ):
                return

    def _must_stop(self, job: Job) -> bool:
        """Asked between layers. While the round is all but over, it waits before it answers."""
        if job.rest_until:
            with self._changed:
                began, until, job.rest_until = time.monotonic(), job.rest_until, 0.0
                self._changed.wait_for(lambda: self._job is not job, until - began)
                job.rested += time.monotonic() - began
        return self._job is not job

    def _release(self, job: Job) -> bool:
        """Wait for the batch's deadline. Returns False if the job was cancelled first."""
        ready = self.clock.now()
        with self._changed:
            has_time = job.order.sums and ready < self._deadline(job, job.computed)
        if has_time and not self._must_stop(job):
            job.accumulator.prepare()
            ready = self.clock.now()
        with self._changed:
            while self._job is job:
                deadline = self._deadline(job, job.computed)
                now = self.clock.now()
                if self._is_full(job):
                    self._changed.wait()
                elif now < deadline:
                    self._changed.wait(min(deadline - now, _LONGEST_WAIT))
                else:
                    break
            else:
                return False
            job.accumulator.keep()
            job.released, job.released_at = job.computed, now
            job.late = max(0.0, ready - deadline) if job.paced_from else 0.0
        (self._wake_control if job.order.sums else self._wake_tensors)()
        return True

    def _deadline(self, job: Job, gradients: int) -> float:
        if job.paced_from is None:
            if self._throttle.since == float("inf"):
                return job.began
            job.paced_from = max(job.began, self._throttle.since), job.released
        start, before = job.paced_from
        return self._throttle.deadline(start, gradients - before)

    def _is_full(self, job: Job) -> bool:
        """Whether the unsent gradients fill a frame, so that more must wait for the network."""
        unsent = (job.computed - job.sent) * job.point.nbytes
        return job.holds > 0 and not job.order.sums and unsent > CHUNK_BYTES
