"""The thread that computes a worker's gradients.

It computes at full speed. To imitate a slower worker, it then holds each gradient until the
*deadline* that the worker's power gives it, and only then *releases* the gradient, which makes it
count. Deadlines are absolute, so delays do not add up. The thread waits for them itself, because
the event loop's timers are coarse and can fire early.
"""

import math
import threading
import time
from contextlib import suppress
from functools import partial

import numpy as np

from rennala_core.errors import InputError, WrongResult, user_traceback
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.limits import FRAME_BYTES
from rennala_core.problems.base import Interrupted, Remark
from rennala_proto.deliveries import assignment_in
from rennala_worker.job_driver import ActiveJob, JobDriver
from rennala_worker.message_batching import REST, Batching

_BUSY_LINK = 0.001  # seconds to upload one gradient, above which gradients are not held for a burst
_MARGIN = 3  # times a gradient's usual seconds, which are kept free before its deadline
_LONGEST_SPARE_WAIT = 2 * REST

# After a restart of the server, the thread of the old driver may still be inside a gradient.
_one_gradient_at_a_time = threading.Lock()


class ComputeThread(threading.Thread):
    """Works on the driver's jobs, one after another, until the driver is closed.

    Small gradients are computed and released in *bursts*, each of which goes up in one message.
    """

    def __init__(self, driver: JobDriver, learner: WorkerLearner) -> None:
        super().__init__(name="compute", daemon=True)
        self._driver = driver
        self._clock = driver.clock
        self._learner = learner
        self._batching = Batching()
        self._last_seconds = math.inf  # that a gradient took
        self._rested = 0.0  # seconds in all, which do not count as time spent computing

    def run(self) -> None:
        np.seterr(all="ignore")  # the server reports what is not finite
        self._learner.problem.own_process()  # nothing else here uses the global random generators
        self._pass_on_remarks()
        job: ActiveJob | None = None
        while job := self._driver.wait_for_job(after=job):
            try:
                with suppress(Interrupted):
                    self._work_on(job)
            except WrongResult as error:
                self._driver.remark(Remark(str(error), fatal=True))
            except InputError as error:
                self._driver.fail(job, str(error))
            except BaseException as error:
                self._driver.fail(job, user_traceback(error))
            self._pass_on_remarks()

    def _work_on(self, job: ActiveJob) -> None:
        """Computes and releases the job's gradients, until it has enough or is stopped."""
        # The gradients that are due by this time go into one burst.
        quiet_until = self._batching.until(job.order, job.began)
        if not job.sums and self._driver.uplink.busy_time(job.codec.row_bytes) > _BUSY_LINK:
            quiet_until = job.began  # a burst would leave the link idle, and then queue for it
        self._start(job)
        while job.wants_more:
            if job.next_point:  # under overlap, a newer point has come for the same job
                self._move(job)
            try:
                self._compute_burst(job, quiet_until)
            except Exception:
                if job.computed > job.released:  # those before the failure still count
                    self._release(job)
                raise
            burst_size = job.computed - job.released
            if not self._release(job):
                return
            # A burst that filled its message was cut short, and says nothing of the round's end.
            filled_quiet_period = 1 < burst_size < job.most_unsent
            if filled_quiet_period and self._batching.can_afford_rest(job.overrun):
                # The round has probably just ended, and more messages would only slow its end.
                # Deadlines are absolute and compute is well ahead of them, so no work is lost.
                self._driver.sleep(job, self._batching.rest)
                # A short new quiet period gathers the gradients that fell due in the rest.
                quiet_until = max(quiet_until, self._clock.now() + REST / 3)

    def _start(self, job: ActiveJob) -> None:
        """Points the learner at the job's point and samples, and makes the job's accumulator."""
        learner = self._learner
        order = job.order
        with _one_gradient_at_a_time:
            if self._driver.start(job, is_spoilt=learner.is_spoilt):
                learner.restart_optimizer()
            accumulator = learner.begin_job(job.job, job.point, order.sums, assignment_in(order))
            self._driver.accumulate_in(job, accumulator)
            # If the problem reads a stream of batches, go to where this job begins in it.
            learner.problem.seek(order.position, order.goes_on)
            learner.interrupt_when(partial(self._must_stop, job))

    def _move(self, job: ActiveJob) -> None:
        """Moves to the newest point, under overlap.

        That takes passes over the whole model, so the driver's lock is not held meanwhile.
        """
        if (to := self._driver.begin_move(job)) is None:
            return
        try:
            with _one_gradient_at_a_time:
                job.accumulator.move(to.point, to.job, assignment_in(to.order))
        finally:
            self._driver.end_move(job)

    def _compute_burst(self, job: ActiveJob, quiet_until: float) -> None:
        """Computes one gradient, and then all those that are due by `quiet_until`."""
        due = self._driver.deadline(job, job.computed + 1)
        if job.point.nbytes > FRAME_BYTES:
            self._spend_spare_time(job, due)
        while True:
            seconds = self._last_seconds = self._compute_one(job)
            due = self._driver.finished(job, seconds)
            if job.is_stopped:
                raise Interrupted
            is_full = job.computed - job.released >= job.most_unsent
            if is_full or job.accumulator.one_at_a_time or not job.wants_more:
                return
            if max(self._clock.now(), due) > quiet_until:
                return

    def _spend_spare_time(self, job: ActiveJob, due: float) -> None:
        """Waits a little before a large gradient that would be ready long before it is `due`.

        Points and sums are being copied just now, and a gradient would compete with them for cores
        and memory. A worker with no power is always due, and so never waits.
        """
        spare = due - self._clock.now() - _MARGIN * self._last_seconds
        if spare > 0:
            self._driver.sleep(job, min(spare / _MARGIN, _LONGEST_SPARE_WAIT))

    def _compute_one(self, job: ActiveJob) -> float:
        """Returns the seconds that the gradient took."""
        if self._must_stop(job):
            raise Interrupted
        started = time.monotonic() - self._rested
        with _one_gradient_at_a_time:
            job.accumulator.compute(job.job.first + job.computed)
        seconds = time.monotonic() - self._rested - started
        self._pass_on_remarks()
        return seconds

    def _must_stop(self, job: ActiveJob) -> bool:
        """Whether the job is stopped. A PyTorch module asks this between its layers.

        While the round is ending, this first waits, so that the server's step has the cores.
        """
        if job.rest_until and (left := job.rest_until - self._clock.now()) > 0:
            began = time.monotonic()
            self._driver.sleep(job, left)
            self._rested += time.monotonic() - began
        return job.is_stopped

    def _release(self, job: ActiveJob) -> bool:
        """Waits for the burst's deadline. Returns False if the job is stopped first."""
        has_time = job.sums and self._clock.now() < self._driver.deadline(job, job.computed)
        if has_time and not self._must_stop(job):
            job.accumulator.prepare()  # add up while waiting, so that the release is quick
        return self._driver.release(job, ready=self._clock.now())

    def _pass_on_remarks(self) -> None:
        remarks = self._learner.problem.remarks
        while remarks:
            self._driver.remark(remarks.popleft())
