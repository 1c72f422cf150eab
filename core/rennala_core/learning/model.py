"""The model between rounds, and the arithmetic that takes it from one round to the next."""

from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Array, Tensors, all_finite, frozen
from rennala_core.coordinator.commands import Step
from rennala_core.errors import InputError
from rennala_core.learning.stepper import Stepper, clip
from rennala_core.problems.base import Problem
from rennala_core.problems.gradient import Tally
from rennala_core.spec.experiment import Experiment

_IDLE = " idle"  # in the state: the rounds whose count was 0, and which took no step


class Model(NamedTuple):
    """Never changed in place, so a checkpoint or an evaluation can hold one while rounds go on."""

    rounds: int  # done so far
    x: Array
    point: Array  # where the next gradients are taken: as a rule, x itself
    state: Tensors  # the update rule's
    mean: Array | None  # of the points before x, when that is the result

    @property
    def result(self) -> Array:
        return self.x if self.mean is None else self.mean


class Optimizer:
    """Takes a model a round further, by `[method]`'s update or by the problem's own optimizer."""

    def __init__(self, experiment: Experiment, problem: Problem) -> None:
        self._table = experiment.method
        self._rounds = experiment.rounds
        self._stepper = Stepper(experiment.method)
        self._own = problem.optimizer() if problem.has_optimizer else None
        if experiment.local:
            self._own = None  # it is the workers', and was made here only to be checked
        self._counters = problem.counters
        self._untrained = problem.untrained

    def start(self, x: Array) -> Model:
        return self._model(0, x, {}, None)

    def restore(self, saved: Model) -> Model:
        if self._own:
            self._own.restore(saved.state, saved.rounds)
        model = self._model(saved.rounds, saved.x, {} if self._own else saved.state, saved.mean)
        return model if saved.point is saved.x else model._replace(point=frozen(saved.point))

    def snapshot(self, model: Model) -> Model:
        """The newest model, with all the state that a checkpoint needs."""
        return model._replace(state=self._own.state()) if self._own else model

    def advance(self, model: Model, gradient: Array, tally: Tally, step: Step) -> Model | None:
        """The model after a step, or None if it would not be finite. Overwrites `gradient`."""
        x, k, state = model.x, model.rounds, dict(model.state)
        size = len(x) - self._untrained
        with np.errstate(all="ignore"):
            if tally.counted and not tally.size:
                state[_IDLE] = np.array(k + 1 - _steps(k, state))
            else:
                untrained = self._move_untrained(x[size:], gradient[size:], step)
                trained = self._step(model, gradient[:size], tally, step.factor, state)
                x = self._whole(trained, untrained, x)
            if self._own:
                self._own.end_round()
            mean = None
            if self._table.average:
                mean = (
                    model.x if model.mean is None else model.mean + (model.x - model.mean) / (k + 1)
                )
            after = self._model(k + 1, x, state, mean)
        finite = all_finite(x) and (after.point is x or all_finite(after.point))
        return after if finite else None

    def _step(self, model: Model, g: Array, tally: Tally, factor: float, state: Tensors) -> Array:
        x, k = model.x[: len(g)], model.rounds
        if tally.counted:
            g /= tally.size
        clip(g, self._table.clip)
        if self._own:
            moved = self._own.step(x, g, tally.untouched)
            return moved if factor == 1 else x + factor * (moved - x)
        step_size = self._table.step_size_at(k, self._rounds) * factor
        return self._stepper.step(x, model.point[: len(g)], g, step_size, state, _steps(k, state))

    def _model(self, rounds: int, x: Array, state: Tensors, mean: Array | None) -> Model:
        trained = frozen(x)[: len(x) - self._untrained]
        state = {name: frozen(np.asarray(value)) for name, value in state.items()}
        point = self._stepper.point(trained, state, _steps(rounds, state))
        point = x if point is trained else self._whole(point, x[len(trained) :], x)
        return Model(rounds, x, frozen(point), state, mean)

    def _move_untrained(self, values: Array, changes: Array, step: Step) -> Array:
        if not len(values):
            return values
        # A running average moved by stale changes overshoots, so they are damped by their delay.
        changes[: len(changes) - self._counters] /= 1 + step.round - max(d.round for d in step.used)
        moved: Array = values + changes
        return moved

    def _whole(self, trained: Array, untrained: Array, like: Array) -> Array:
        trained = np.asarray(trained, like.dtype)
        if trained.shape != (len(like) - len(untrained),):
            raise InputError(f"{self._table.update} returned shape {trained.shape}, unlike x")
        return np.concatenate([trained, untrained]) if len(untrained) else trained


def _steps(rounds: int, state: Tensors) -> int:
    return rounds - int(state.get(_IDLE, 0))
