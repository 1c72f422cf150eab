"""Runs an algorithm's engine and all of its workers in one process."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np

from rennala_core.algorithms.engine import Engine
from rennala_core.algorithms.results import Answer, ResultLearner
from rennala_core.algorithms.run_view import ProblemFacts
from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Job
from rennala_core.learning.cursors import may_bias_samples
from rennala_core.learning.model import Optimizer
from rennala_core.learning.sampler import Sampler
from rennala_core.problems.base import Problem
from rennala_core.problems.task import Start, Task
from rennala_core.spec.experiment import Experiment


def facts_of(task: Task, x: Array) -> ProblemFacts:
    rows = sum(task.row_counts) or None
    return ProblemFacts(task.problem.shapes(x), rows, may_bias_samples(task))


class InProcess:
    """An engine at its start, and a way to compute any result of any worker.

    `may_skip` is passed to each worker's `Sampler`.
    """

    def __init__(
        self,
        engine: Engine,
        seed: int,
        problem_of: Callable[[int], Problem],
        may_skip: float = 0,
        threads_of: Callable[[int], AbstractContextManager[None]] = lambda worker: nullcontext(),
    ) -> None:
        self.engine = engine
        work = type(engine.algorithm).work
        self._learner = cache(
            lambda w: ResultLearner(Sampler(problem_of(w), seed, w, may_skip), work)
        )
        self._threads_of = threads_of

    @staticmethod
    def of_task(task: Task, start: Start, may_skip: float) -> "InProcess":
        optimizer = Optimizer(task.experiment, task.problem)
        model = optimizer.start(start.x)
        engine = Engine(task.experiment, facts_of(task, start.x), optimizer, model)
        return InProcess(
            engine, task.experiment.seed, task.for_worker, may_skip, task.with_threads_of
        )

    @staticmethod
    def without_gradients(experiment: Experiment, facts: ProblemFacts, x: Array) -> "InProcess":
        """Every gradient is 0 here, which gives the times of an algorithm that ignores values."""
        problem = _Flat(x, facts)
        optimizer = Optimizer(experiment, problem)
        engine = Engine(experiment, facts, optimizer, optimizer.start(problem.initial_point()))
        return InProcess(engine, experiment.seed, lambda worker: problem)

    def answer(self, worker: int, job: Job, number: int) -> Array:
        """Returns the bytes that the worker would upload for that result of its standing job."""
        learner = self._learner(worker)
        if number == job.first:
            learner.problem.seek(self.engine.position(worker), goes_on=False)
        with self._threads_of(worker), np.errstate(all="ignore"):
            return learner.answer(job, number, self.engine.cursor(worker)).packed()

    def read(self, data: Array) -> Answer:
        return Answer.unpacked(data, self.engine.buffers)


class _Flat(Problem):
    def __init__(self, like: Array, facts: ProblemFacts) -> None:
        self._like = like
        self.row_counts = [facts.rows] if facts.rows else []
        self.statistics = len(like) - sum(map(math.prod, facts.shapes))

    def initial_point(self) -> Array:
        return np.zeros_like(self._like)

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        return np.zeros_like(x)
