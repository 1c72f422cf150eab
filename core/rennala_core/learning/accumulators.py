"""What a worker accumulates between deliveries. Real workers and the replay both use these.

A gradient is computed, and later kept: a throttled worker holds it until its deadline, and a
cancel may come first. One that is never kept leaves no trace. One thread may `compute` and
`prepare` while another calls `take`, but `keep` and `take` must not overlap.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce

import numpy as np

from rennala_core.arrays import Array
from rennala_core.problems.base import Problem
from rennala_core.seeds import gradient_rng


class Accumulator(ABC):
    """One job's gradients."""

    @abstractmethod
    def compute(self, index: int) -> None: ...

    def prepare(self) -> None:  # noqa: B027
        """Do ahead of the deadline whatever makes `keep` quick."""

    @abstractmethod
    def keep(self) -> None:
        """Count what has been computed."""

    @abstractmethod
    def take(self) -> Array:
        """The rows of a delivery: all that was kept since the last one."""


class Each(Accumulator):
    """A row for each gradient."""

    def __init__(self, gradient: Callable[[int], Array]) -> None:
        self._gradient = gradient
        self._computed: list[Array] = []
        self._kept: list[Array] = []

    def compute(self, index: int) -> None:
        self._computed.append(self._gradient(index))

    def keep(self) -> None:
        self._kept, self._computed = self._kept + self._computed, []

    def take(self) -> Array:
        kept, self._kept = self._kept, []
        return kept[0][None] if len(kept) == 1 else np.array(kept)


class Sum(Each):
    """One row, added up in the order of the gradients."""

    _prepared: Array | None = None

    def prepare(self) -> None:
        if kept := self._kept:
            self._prepared = reduce(np.add, kept + self._computed)

    def keep(self) -> None:
        total, self._prepared = self._prepared, None
        if total is None or not self._kept:  # the sum that it included has been taken since
            total, *rest = self._kept + self._computed
            for gradient in rest:
                total += gradient
        self._kept, self._computed = [total], []


class Contributor:
    """One worker's side of the learning, from job to job."""

    def __init__(self, problem: Problem, seed: int, worker: int) -> None:
        self.problem, self.seed, self.worker = problem, seed, worker

    def begin(self, point: Array, round: int, sums: bool) -> Accumulator:
        def gradient(index: int) -> Array:
            return self.problem.gradient(point, gradient_rng(self.seed, self.worker, round, index))

        return Sum(gradient) if sums else Each(gradient)
