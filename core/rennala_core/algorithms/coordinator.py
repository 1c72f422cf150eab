"""Hands an algorithm's jobs to the workers that are present, and their results to its engine."""

from collections import deque
from collections.abc import Callable, Iterable

from rennala_core.algorithms.engine import Effects, EndedRound, Engine
from rennala_core.algorithms.results import Answer
from rennala_core.coordinator.base import Coordinator
from rennala_core.coordinator.commands import (
    Call,
    Cancel,
    Command,
    Compute,
    Diverged,
    Job,
    Segment,
)


class AlgorithmCoordinator(Coordinator):
    """A worker that joins is given what is left of its rank's standing job.

    The engine has already taken the step when a `Step` is commanded. The driver finds the round in
    `ended`. It must also call `ring` when the engine's next timer is due.
    """

    def __init__(self, engine: Engine, size: int, clock: Callable[[], float]) -> None:
        super().__init__(engine.model.rounds + 1)
        self.engine = engine
        self.ended: deque[EndedRound] = deque()
        self._size = size
        self._clock = clock
        self._common_job: Job | None = None
        self._own_jobs: dict[int, Job | None] = {}  # the exceptions to the common job

    def answered(
        self, worker: int, job: int, number: int, answer: Answer, seconds: float
    ) -> list[Command]:
        """Gives the algorithm a result, unless its job is over or it has come before."""
        if not self.wants(worker, job, number):
            return []
        self._forgive(worker)
        effects = self.engine.result(Call(self._clock(), worker, number, seconds), answer)
        if not (effects.everyone or worker in effects.workers or self.engine.jobs.of(worker)):
            self._own_jobs[worker] = None  # that was its last result
        return self._obey(effects)

    def ring(self) -> list[Command]:
        """Runs out the next timer, whose time has come."""
        return self._obey(self.engine.timer(max(self._clock(), self.engine.timers.next_time)))

    def job_of(self, worker: int) -> Job | None:
        return self._own_jobs.get(worker, self._common_job) if worker in self.present else None

    def rounds_in_use(self) -> Iterable[int]:
        return ()  # a job holds its own point

    def waiting_for(self) -> list[int]:
        """Returns the ranks that have a job, unless they all have and all are present."""
        busy = [worker for worker in range(self._size) if self.engine.jobs.of(worker)]
        return busy if len(busy) < self._size else [w for w in busy if w not in self.present]

    def check(self) -> None:
        super().check()
        for worker in self.present - self.resting if self.started else ():
            job, standing = self.job_of(worker), self.engine.jobs.of(worker)
            assert (job and job.args) is (standing and standing.args)

    def _obey(self, effects: Effects) -> list[Command]:
        commands: list[Command] = []
        for each in effects.ended:
            self._next_round()
            self.ended.append(each)
            commands.append(each.stepped.step)
        if effects.diverged:
            return [*commands, Diverged()]
        workers: Iterable[int] = effects.workers
        if effects.everyone and (common := self.engine.jobs.common):
            self._own_jobs = {w: self.job_of(w) for w in effects.workers}
            self._common_job = common.as_job(self._new_id())
            self.resting.clear()
            commands.append(Compute(None, self._common_job, frozenset(effects.workers)))
        elif effects.everyone:
            workers = sorted(self.present)
        for worker in workers:
            if worker in self.present:
                self.resting.discard(worker)
                commands += self._assign(worker)
        return [*commands, *self.wake()] if effects.ended else commands

    def _begin(self) -> list[Command]:
        if not self.engine.has_started:
            return self._obey(self.engine.start(self._clock()))
        return [command for worker in sorted(self.present) for command in self._assign(worker)]

    def _assign(self, worker: int) -> list[Command]:
        old, standing = self.job_of(worker), self.engine.jobs.of(worker)
        if standing is None:
            self._own_jobs[worker] = None
            return [Cancel(worker, old.id)] if old else []
        job = self._own_jobs[worker] = standing.as_job(self._new_id())
        return [Compute(worker, job)]

    def _withdraw(self, worker: int) -> None:
        self._own_jobs[worker] = None

    def _accept(
        self, worker: int, count: int, divisible: bool, segments: tuple[Segment, ...]
    ) -> list[Command]:
        raise AssertionError("an algorithm's results come through `answered`")

    def _skip(self, worker: int, count: int) -> None:
        self.engine.jobs.skip(worker)

    def _next_index(self, worker: int) -> int:
        standing = self.engine.jobs.of(worker)
        return standing.number if standing else -1

    def _can_end(self) -> bool:
        return len(self.resting) < len(self.present)
