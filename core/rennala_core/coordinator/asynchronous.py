"""The coordinator of the asynchronous methods, in which a round is one step on one gradient."""

import math
from collections import OrderedDict
from collections.abc import Callable

from rennala_core.coordinator.base import Coordinator
from rennala_core.coordinator.commands import Command, Compute, Draws, Job, Keep, Segment, Step
from rennala_core.methods.base import AsyncMethod


class AsyncCoordinator(Coordinator):
    """Gives each worker a job of one gradient, and steps as each gradient arrives.

    The method may scale the step or drop the gradient. Either way, the worker then gets a new job
    at the current point. Other workers stay at their older points, unless their delay reaches the
    method's `max_delay`. A worker's delay is the number of steps taken since it got its point.

    The workers that have delivered nothing yet form a *cohort* with one job. Restarting them all is
    one command, so thousands of workers that are too slow to matter cost nothing.
    """

    def __init__(
        self, method: AsyncMethod, first_round: int, distance: Callable[[int], float]
    ) -> None:
        super().__init__(first_round)
        self._method = method
        self._distance = distance
        self._jobs: OrderedDict[int, Job] = OrderedDict()  # the oldest point first
        self._cohort: set[int] = set()  # they have `_common_job`, and are not in `_jobs`
        self._common_job = Job(id=0, round=first_round, first=0, limit=1)
        # The index of each worker's next gradient at the current point, so that a dropped or failed
        # gradient is not computed again.
        self._skipped: dict[int, int] = {}

    def job_of(self, worker: int) -> Job | None:
        return self._common_job if worker in self._cohort else self._jobs.get(worker)

    def rounds_in_use(self) -> set[int]:
        common = self._common_job.round if self._cohort else self.round
        return {self.round, common, *(job.round for job in self._jobs.values())}

    def waiting_for(self) -> list[int]:
        return []

    def check(self) -> None:
        super().check()
        assert not self.started or self._jobs.keys() ^ self._cohort == self.present - self.resting
        rounds = [job.round for job in self._jobs.values()]
        assert rounds == sorted(rounds)
        assert not any(map(self._is_overdue, filter(None, map(self.job_of, self.present))))

    def _begin(self) -> list[Command]:
        self._cohort = set(self.present)
        return [self._restart_cohort()]

    def _restart_cohort(self) -> Compute:
        self._common_job = self._new_job(first=0, limit=1)
        return Compute(None, self._common_job, frozenset(self._jobs.keys() | self.resting))

    def _assign(self, worker: int) -> list[Command]:
        self._withdraw(worker)
        job = self._new_job(first=self._skipped.get(worker, 0), limit=1)
        self._jobs[worker] = job
        return [Compute(worker, job)]

    def _withdraw(self, worker: int) -> None:
        self._jobs.pop(worker, None)
        self._cohort.discard(worker)

    def _accept(
        self, worker: int, count: int, divisible: bool, segments: tuple[Segment, ...]
    ) -> list[Command]:
        job = self._current(worker)
        factor = self._method.step_factor(self.round - job.round, lambda: self._distance(job.round))
        if factor is None:  # the method drops this gradient
            self._skip(worker, 1)
            return self._assign(worker)
        draws = Draws(worker, job.round, job.first, size=1)
        step = Step(self.round, used=(draws,), weights={worker: 1.0}, factor=factor)
        self._next_round()
        self._skipped.clear()
        commands: list[Command] = [Keep(worker, 1), step, *self._assign(worker), *self.wake()]
        if self._cohort and self._is_overdue(self._common_job):
            commands.append(self._restart_cohort())
        while self._is_overdue(self._jobs[most_delayed := next(iter(self._jobs))]):
            commands += self._assign(most_delayed)
        return commands

    def _is_overdue(self, job: Job) -> bool:
        return self.round - job.round >= (self._method.max_delay or math.inf)

    def _current(self, worker: int) -> Job:
        return self._jobs.get(worker, self._common_job)

    def _skip(self, worker: int, count: int) -> None:
        job = self._current(worker)
        if job.round == self.round:
            self._skipped[worker] = job.first + count

    def _next_index(self, worker: int) -> int:
        return self._current(worker).first

    def _can_end(self) -> bool:
        return bool(self._jobs or self._cohort)
