"""Training in one process, from steps that say which gradients to compute."""

from collections.abc import Callable, Iterable

import numpy as np

from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Draws, Step
from rennala_core.learning.model import Model, Optimizer
from rennala_core.learning.rounding import narrow, widen
from rennala_core.learning.sums import Sums, fingerprint
from rennala_core.problems.task import Task
from rennala_core.seeds import gradient_rng
from rennala_core.spec.experiment import Experiment, method_of


class Points:
    """The points of the rounds at which some worker may still be computing."""

    def __init__(self, model: Model) -> None:
        self._points: dict[int, Array] = {}
        self._next_sweep = 2
        self.add(model)

    def __getitem__(self, round: int) -> Array:
        return self._points[round]

    def add(self, model: Model) -> None:
        self._current = self._points[model.rounds + 1] = model.point

    def distance(self, round: int) -> float:
        return float(np.linalg.norm(self._points[round] - self._current))

    def keep_only(self, in_use: Callable[[], Iterable[int]]) -> None:
        """Forget the others, but only once the points have doubled, since asking costs O(n)."""
        if len(self._points) >= self._next_sweep:
            wanted = set(in_use())
            self._points = {k: point for k, point in self._points.items() if k in wanted}
            self._next_sweep = 2 * len(self._points)


class Replay:
    """Adds gradients in the order that the server did, so the result is the same to the bit."""

    def __init__(self, experiment: Experiment, task: Task, start: Array) -> None:
        self._seed = experiment.seed
        self._task = task
        self._optimizer = Optimizer(experiment, task.problem)
        method = method_of(experiment)
        self._sums = Sums(pooled=getattr(method, "pooled", False))
        self._uploads_sums = experiment.method.uploads_sums(method, start.nbytes)
        self._narrows = experiment.method.narrows
        self.model = self._optimizer.start(start)
        self.points = Points(self.model)
        self.magnitude = 0.0  # of the last step's gradients before they cancelled each other

    def advance(self, step: Step) -> list[float] | None:
        """Take a step and return its fingerprint, or return None if it is not finite."""
        self.magnitude = 0.0
        with np.errstate(all="ignore"):
            for draws in step.used:
                total = self._sum(draws)
                self.magnitude += abs(step.weights[draws.worker]) * np.vdot(total, total) ** 0.5
                self._sums.add(draws.worker, total)
            gradient = self._sums.combine(step.weights)
            mark = fingerprint(gradient)
        after = self._optimizer.advance(self.model, gradient, step)
        if after is None:
            return None
        self.model = after
        self.points.add(after)
        return mark

    def _sum(self, draws: Draws) -> Array:
        total = self._gradient(draws, draws.first)
        for index in range(draws.first + 1, draws.first + draws.size):
            total += self._gradient(draws, index)
        return self._off_the_wire(total, draws, draws.first) if self._uploads_sums else total

    def _gradient(self, draws: Draws, index: int) -> Array:
        rng = gradient_rng(self._seed, draws.worker, draws.round, index)
        gradient = self._task.for_worker(draws.worker).gradient(self.points[draws.round], rng)
        return gradient if self._uploads_sums else self._off_the_wire(gradient, draws, index)

    def _off_the_wire(self, vector: Array, draws: Draws, index: int) -> Array:
        if not self._narrows:
            return vector
        return widen(narrow(vector, self._seed, draws.worker, draws.round, index), vector.dtype)
