"""The server's side of the learning: deliveries in, and the next model out."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Step
from rennala_core.learning.accumulators import Delivery
from rennala_core.learning.model import Model, Optimizer
from rennala_core.learning.precision import precision_for
from rennala_core.learning.sums import Sums, fingerprint
from rennala_core.problems.gradient import Tally
from rennala_core.spec.experiment import Experiment, method_of


class Stepped(NamedTuple):
    fingerprint: list[float]  # of the round's gradient
    train_loss: float | None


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


class Learner:
    """Old points are kept if the method measures distances, or `remembers` asks for them."""

    def __init__(
        self, experiment: Experiment, optimizer: Optimizer, model: Model, remembers: bool = False
    ) -> None:
        method = method_of(experiment)
        self.model = model
        self.precision = precision_for(experiment.method.precision, experiment.seed, model.x)
        self.wants_sums = experiment.method.uploads_sums(method, model.x.nbytes)
        remembers = remembers or getattr(method, "uses_distance", False)
        self.points = Points(model) if remembers else None
        self._optimizer = optimizer
        self._sums = Sums(pooled=getattr(method, "pooled", False))

    def add(self, worker: int, delivery: Delivery) -> None:
        """Takes the rows over."""
        rows, tally = delivery.rows, reduce(Tally.plus, delivery.tallies)
        self._sums.add(worker, rows[0] if len(rows) == 1 else rows.sum(axis=0), tally)

    def step(self, step: Step) -> Stepped | None:
        """If the step is not finite: None, and no step."""
        with np.errstate(all="ignore"):
            gradient, tally = self._sums.combine(step.weights)
            mark = fingerprint(gradient)
        if (after := self._optimizer.advance(self.model, gradient, tally, step)) is None:
            return None
        self.model = after
        if self.points:
            self.points.add(after)
        return Stepped(mark, tally.mean_loss)

    def snapshot(self) -> Model:
        """The model, as a checkpoint needs it."""
        return self._optimizer.snapshot(self.model)

    def distance(self, round: int) -> float:
        if self.points is None:
            raise ValueError("a method that calls distance() must set uses_distance = True")
        return self.points.distance(round)
