"""The model between rounds, and the arithmetic that takes it from one round to the next."""

import math
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Array, Tensors, all_finite, frozen
from rennala_core.coordinator.commands import Step
from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import Problem
from rennala_core.spec.experiment import Experiment


class Model(NamedTuple):
    """Never changed in place, so a checkpoint or an evaluation can hold one while rounds go on."""

    rounds: int  # done so far
    x: Array
    point: Array  # where the next gradients are taken: x itself, for most update rules
    state: Tensors  # the update rule's
    mean: Array | None  # of the points before x, when that is the result

    @property
    def result(self) -> Array:
        return self.x if self.mean is None else self.mean


class Optimizer:
    """An update rule with its weight decay and step-size schedule."""

    def __init__(self, experiment: Experiment, problem: Problem) -> None:
        self._table = experiment.method
        self._rounds = experiment.rounds
        self._rule = experiment.method.build_update()
        self._counters = problem.counters
        self._untrained = problem.statistics + problem.counters

    def restore(self, rounds: int, x: Array, state: Tensors, mean: Array | None) -> Model:
        trained = frozen(x)[: len(x) - self._untrained]
        state = {name: frozen(np.asarray(value)) for name, value in state.items()}
        with user_code(self._table.update):
            point = self._rule.point(trained, state, rounds)
        point = x if point is trained else self._whole(point, x[len(trained) :], x)
        return Model(rounds, x, frozen(point), state, mean)

    def start(self, x: Array) -> Model:
        return self.restore(0, x, {}, None)

    def advance(self, model: Model, gradient: Array, step: Step) -> Model | None:
        """The model after a step, or None if it would not be finite. Overwrites `gradient`."""
        size, k, state = len(model.x) - self._untrained, model.rounds, dict(model.state)
        with np.errstate(all="ignore"):
            untrained = self._move_untrained(model.x[size:], gradient[size:], step)
            g, step_size = gradient[:size], self.step_size(k) * step.factor
            if self._table.weight_decay:
                g += self._table.weight_decay * model.point[:size]
            with user_code(self._table.update):
                trained = self._rule.step(model.x[:size], g, step_size, state, k)
            x = self._whole(trained, untrained, model.x)
            mean = None
            if self._table.average:
                mean = (
                    model.x if model.mean is None else model.mean + (model.x - model.mean) / (k + 1)
                )
            after = self.restore(k + 1, x, state, mean)
        finite = all_finite(x) and (after.point is x or all_finite(after.point))
        return after if finite else None

    def step_size(self, k: int) -> float:
        """γ for step k, from 0: a linear warm-up, and then constant or half a cosine."""
        table = self._table
        if k < table.warmup:
            return table.step_size * (k + 1) / table.warmup
        if table.schedule == "cosine":
            angle = math.pi * (k - table.warmup) / (self._rounds - table.warmup)
            return table.step_size * (1 + math.cos(angle)) / 2
        return table.step_size

    def _move_untrained(self, values: Array, changes: Array, step: Step) -> Array:
        if not len(values):
            return values
        # A running average moved by stale changes overshoots, so they are damped by their delay.
        changes[: len(changes) - self._counters] /= 1 + step.round - step.used[0].round
        moved: Array = values + changes
        return moved

    def _whole(self, trained: Array, untrained: Array, like: Array) -> Array:
        trained = np.asarray(trained, like.dtype)
        if trained.shape != (len(like) - len(untrained),):
            raise InputError(f"{self._table.update} returned shape {trained.shape}, unlike x")
        return np.concatenate([trained, untrained]) if len(untrained) else trained
