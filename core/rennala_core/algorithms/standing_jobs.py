"""The jobs that an algorithm has given, and that have not ended. Each belongs to a rank."""

import math
from dataclasses import dataclass, replace
from typing import Any

from rennala_core.coordinator.commands import Job
from rennala_core.coordinator.job_args import JobArgs, fixed


@dataclass
class StandingJob:
    args: JobArgs
    round: int  # in which it was given
    attempt: int  # how many jobs the rank had been given in that round
    left: float  # results, which may be infinity
    number: int = 0  # of its next result
    counted: int = 0  # the number after its last result that came. Failed ones may have followed
    spent: int = 0  # gradients, on the results so far

    def as_job(self, id: int) -> Job:
        limit = None if self.left == math.inf else int(self.left)
        return Job(id, self.round, self.number, limit, None, self.args, self.attempt, self.spent)


class StandingJobs:
    """A job for all the ranks is kept once, so that giving it costs nothing for each rank."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.common: StandingJob | None = None
        self._own: dict[int, StandingJob | None] = {}  # the exceptions to the common job
        self._busy = 0  # how many of those are jobs
        # In this round, by rank: the jobs given so far. None stands for all the ranks.
        self._attempts: dict[int | None, int] = {}

    def __bool__(self) -> bool:
        return bool(self._busy or (self.common and len(self._own) < self._size))

    def of(self, worker: int) -> StandingJob | None:
        return self._own.get(worker, self.common)

    def give_all(self, args: JobArgs, round: int, count: float) -> None:
        attempt = max(self._attempts.values(), default=0)
        self.common = StandingJob(args, round, attempt, count) if count else None
        self._own = {}
        self._busy = 0
        self._attempts = {None: attempt + bool(count)}

    def give(self, worker: int, args: JobArgs, round: int, count: float) -> None:
        attempt = self._attempts.get(worker, self._attempts.get(None, 0))
        self._set(worker, StandingJob(args, round, attempt, count) if count else None)
        self._attempts[worker] = attempt + bool(count)

    def answered(self, worker: int, number: int, gradients: int) -> None:
        job = self.of(worker)
        assert job is not None
        after, spent = number + 1, job.spent + gradients
        rest = replace(job, left=job.left - 1, number=after, counted=after, spent=spent)
        self._set(worker, rest if rest.left else None)

    def skip(self, worker: int) -> None:
        """Passes over a result that has failed. The job still owes as many as before."""
        if job := self.of(worker):
            self._set(worker, replace(job, number=job.number + 1))

    def round_ended(self) -> None:
        self._attempts = {}

    def state(self) -> Any:
        jobs = {None: self.common} | self._own
        return self._attempts, {worker: job and _as_plain(job) for worker, job in jobs.items()}

    def restore(self, state: Any) -> None:
        self._attempts, jobs = state
        for worker, plain in jobs.items():
            job = plain and StandingJob(JobArgs(*fixed(plain[0])), *plain[1:])
            if worker is None:
                self.common = job
            else:
                self._set(worker, job)

    def _set(self, worker: int, job: StandingJob | None) -> None:
        self._busy += (job is not None) - (self._own.get(worker) is not None)
        self._own[worker] = job


def _as_plain(job: StandingJob) -> tuple[Any, ...]:
    return tuple(job.args), job.round, job.attempt, job.left, job.number, job.counted, job.spent
