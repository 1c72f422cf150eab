"""The compute thread. It computes at full speed, and holds each gradient until its deadline.

Deadlines are absolute, so lateness does not add up. They are waited for here, because the event
loop's timers are coarse and can fire early.
"""

import threading
import time
from contextlib import suppress
from functools import partial

import numpy as np

from rennala_core.errors import InputError, user_traceback
from rennala_core.learning.accumulators import WorkerLearner
from rennala_core.problems.base import Interrupted
from rennala_proto.options import CHUNK_BYTES
from rennala_worker.batching import REST, Batching
from rennala_worker.job import Job
from rennala_worker.job_driver import LONGEST_TEXT, JobDriver

_LONGEST_WAIT = 0.5  # seconds before reading the clock again, whose estimate moves

_one_gradient_at_a_time = threading.Lock()  # an earlier engine's thread may still be in one


class ComputeThread:
    """It works until its desk is closed."""

    def __init__(self, driver: JobDriver, learner: WorkerLearner) -> None:
        self._driver, self._learner = driver, learner
        self._batching = Batching()

    def start(self) -> None:
        threading.Thread(target=self._run, name="compute", daemon=True).start()

    def _run(self) -> None:
        np.seterr(all="ignore")  # the server reports what is not finite
        job: Job | None = None
        while job := self._next_job(after=job):
            try:
                with suppress(Interrupted):
                    self._work_on(job)
            except BaseException as error:
                text = str(error) if isinstance(error, InputError) else user_traceback(error)
                with self._driver.changed:  # what was done before the error is sent first
                    job.error, job.asked = text[-LONGEST_TEXT:], True
                self._driver.wake_tensors()

    def _next_job(self, after: Job | None) -> Job | None:
        driver = self._driver
        with driver.changed:
            driver.changed.wait_for(lambda: driver.closed or driver.job not in (None, after))
            return driver.job

    def _work_on(self, job: Job) -> None:
        driver = self._driver
        order = job.order
        quiet_until = self._batching.until(order, job.began)
        with _one_gradient_at_a_time:
            job.accumulator = self._learner.begin(job.point, order.round, order.sums)
            self._learner.problem.interrupt_when(partial(self._must_stop, job))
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
            if (
                self._batching.can_afford_rest(job.late)
                and 1 < batch < CHUNK_BYTES // job.point.nbytes
            ):
                # The round has probably just ended, and more messages would only slow its end.
                # Deadlines are absolute and compute is well ahead of them, so no work is lost.
                with driver.changed:
                    driver.changed.wait_for(lambda: driver.job is not job, self._batching.rest)
                    if driver.job is not job:
                        return
                quiet_until = max(quiet_until, driver.clock.now() + REST / 3)

    def _compute_batch(self, job: Job, quiet_until: float) -> None:
        """Add one gradient, and then those that are due by `quiet_until`."""
        driver = self._driver
        order = job.order
        with driver.changed:
            free, due = (self._deadline(job, job.computed + ahead) for ahead in (0, 1))
            if job.point.nbytes > CHUNK_BYTES and job.paced_from and driver.effort.computed:
                # Points and counts are on their way just now, so spend spare time first.
                spare = due - driver.clock.now() - 3 * driver.effort.busy / driver.effort.computed
                job.rest_until = max(job.rest_until, time.monotonic() + min(spare / 3, 2 * REST))
        while True:
            if self._must_stop(job):
                raise Interrupted
            started = time.monotonic() - job.rested
            with _one_gradient_at_a_time:
                job.accumulator.compute(order.first + job.computed)
            took = time.monotonic() - job.rested - started
            if driver.remarks:
                driver.wake_control()
            with driver.changed:
                job.computed += 1
                driver.effort.computed += 1
                driver.effort.busy += took
                driver.effort.overdue += job.paced_from is not None and took > due - free
                if driver.job is not job:
                    driver.effort.dropped += 1
                    raise Interrupted
                free, due = due, self._deadline(job, job.computed + 1)
            full = (job.computed - job.released + 1) * job.point.nbytes > CHUNK_BYTES
            if (
                full
                or job.accumulator.one_at_a_time
                or not job.wants_more()
                or max(driver.clock.now(), due) > quiet_until
            ):
                return

    def _must_stop(self, job: Job) -> bool:
        """Asked between layers. While the round is all but over, it waits before it answers."""
        driver = self._driver
        if job.rest_until:
            with driver.changed:
                began = time.monotonic()
                while driver.job is job and (left := job.rest_until - time.monotonic()) > 0:
                    driver.changed.wait(left)
                job.rest_until, job.rested = 0.0, job.rested + time.monotonic() - began
        return driver.job is not job

    def _release(self, job: Job) -> bool:
        """Wait for the batch's deadline. Returns False if the job was cancelled first."""
        driver = self._driver
        ready = driver.clock.now()
        with driver.changed:
            has_time = job.order.sums and ready < self._deadline(job, job.computed)
        if has_time and not self._must_stop(job):
            job.accumulator.prepare()
            ready = driver.clock.now()
        with driver.changed:
            while driver.job is job:
                deadline = self._deadline(job, job.computed)
                now = driver.clock.now()
                if job.is_full:
                    driver.changed.wait()
                elif now < deadline:
                    driver.changed.wait(min(deadline - now, _LONGEST_WAIT))
                else:
                    break
            else:
                return False
            job.accumulator.keep()
            job.released, job.released_at = job.computed, now
            job.late = max(0.0, ready - deadline) if job.paced_from else 0.0
        (driver.wake_control if job.order.sums else driver.wake_tensors)()
        return True

    def _deadline(self, job: Job, gradients: int) -> float:
        driver = self._driver
        if job.paced_from is None:
            if driver.throttle.since == float("inf"):
                return job.began
            job.paced_from = max(job.began, driver.throttle.since), job.released
        start, before = job.paced_from
        return driver.throttle.deadline(start, gradients - before)
