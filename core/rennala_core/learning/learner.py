"""The server's side of the learning: deliveries in, and the next model out."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Allocate, Array, frozen
from rennala_core.coordinator.commands import Keep, Step, count_up
from rennala_core.learning.accumulators import Delivery
from rennala_core.learning.model import Model, Optimizer
from rennala_core.learning.precision import Precision, precision_for
from rennala_core.learning.sums import Sums, fingerprint
from rennala_core.problems.base import Problem
from rennala_core.problems.gradient import Tally
from rennala_core.spec.experiment import Experiment, method_of, uploads_sums


class Stepped(NamedTuple):
    fingerprint: list[float]  # of the round's gradient
    train_loss: float | None


def precision_of(experiment: Experiment, problem: Problem, like: Array) -> Precision:
    return precision_for(experiment.method.precision, experiment.seed, like, problem.untrained)


class Points:
    """The points of the rounds at which some worker may still be computing."""

    def __init__(self, model: Model) -> None:
        self._points: dict[int, Array] = {}
        self._next_sweep = 2
        self.add(model)

    def __getitem__(self, round: int) -> Array:
        return self._points[round]

    def __iter__(self) -> Iterator[int]:
        return iter(self._points)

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


class Learner:
    """Old points are kept if the method measures distances, or `remembers` asks for them."""

    def __init__(
        self,
        experiment: Experiment,
        problem: Problem,
        optimizer: Optimizer,
        model: Model,
        remembers: bool = False,
    ) -> None:
        method = method_of(experiment)
        self.model = model
        self.precision = precision_of(experiment, problem, model.x)
        self.differences: deque[Array] = deque(maxlen=self.precision.catch_up)  # the newest last
        self.wants_sums = uploads_sums(experiment, model.x.nbytes)
        remembers = remembers or getattr(method, "uses_distance", False)
        self.points = Points(model) if remembers else None
        self._optimizer, self._local = optimizer, experiment.local is not None
        self._statistics = slice(len(model.x) - problem.untrained, len(model.x) - problem.counters)
        pooled = getattr(method, "pooled", False)
        self._sums, self.adds_runs = Sums(pooled), not pooled and not self.wants_sums

    def add(self, keep: Keep, delivery: Delivery) -> None:
        """Takes the rows over. They are as they crossed the wire, which is smaller to queue."""
        rows, tallies = delivery.rows[: keep.count], delivery.tallies[: keep.count]
        if self.adds_runs:
            self._sums.add_rows(keep.worker, self.precision.decode(rows), tallies, keep.extends)
        else:
            total = partial(self._total_of, rows, keep.late)
            self._sums.add(keep.worker, total, reduce(Tally.plus, tallies))

    def _total_of(self, sent: Array, late: bool) -> Array:
        rows = self.precision.decode(sent)
        if late:  # a running average has moved since, and would overshoot
            rows[:, self._statistics] = 0
        total: Array = rows[0] if len(rows) == 1 else rows.sum(axis=0)
        return total

    def step(self, step: Step) -> Stepped | None:
        """If the step is not finite: None, and no step."""
        with np.errstate(all="ignore"):
            gradient, tally = self._sums.combine(step.weights)
            mark = fingerprint(gradient)
            if self._local:  # τ = Σ w_i B_i², of FedNova (Wang et al., 2020)
                steps = count_up(step.used).items()
                gradient[: self._statistics.start] *= sum(step.weights[i] * b * b for i, b in steps)
        if (after := self._optimizer.advance(self.model, gradient, tally, step)) is None:
            return None
        del gradient  # to make room for the difference
        held = self.model.point
        if (difference := self.precision.difference(held, after.point, step.round)) is not None:
            self.differences.append(difference)
            after = after._replace(point=frozen(self.precision.apply(held, difference[None])))
        self.model = after
        if self.points:
            self.points.add(after)
        return Stepped(mark, tally.mean_loss)

    def make_points_with(self, allocate: Allocate) -> None:
        self._optimizer.allocate = allocate

    def snapshot(self) -> Model:
        """The model, as a checkpoint needs it."""
        return self._optimizer.snapshot(self.model)

    def distance(self, round: int) -> float:
        if self.points is None:
            raise ValueError("a method that calls distance() must set uses_distance = True")
        return self.points.distance(round)
