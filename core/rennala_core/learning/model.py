"""The model between rounds, and the arithmetic that takes it from one round to the next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Allocate, Array, Tensors, all_finite, frozen
from rennala_core.coordinator.commands import Step
from rennala_core.learning.stepper import Stepper, clip, like_x
from rennala_core.problems.base import Problem
from rennala_core.problems.gradient import LossStats
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.update import PROPORTIONAL

_IDLE = " idle"  # a key of the state: how many rounds had no samples, and so took no step


class Model(NamedTuple):
    """The model after some rounds.

    Its x is never changed in place, so a checkpoint or an evaluation can hold it while rounds go
    on.
    """

    rounds: int  # done so far
    x: Array  # the exact parameters, which the update rule steps
    # Where the next gradients are taken. It is x itself, unless the update rule looks ahead or the
    # workers get x through a lossy codec.
    point: Array
    state: Tensors  # the update rule's; see `Optimizer.snapshot`
    mean: Array | None  # of every earlier x, if the method's `average` is set
    positions: Mapping[int, bytes] = {}  # in a snapshot: where each worker's data stream stands
    algorithm: Array | None = None  # in a snapshot: an algorithm's packed state, jobs and timers

    @property
    def result(self) -> Array:
        """What the run evaluates and saves: the mean of the points if one is kept, or else x."""
        return self.x if self.mean is None else self.mean


class Optimizer:
    """Takes a model one round further, by `[method]`'s update or by the problem's own optimizer.

    `may_fuse` allows the problem's fused kernel. A run of format 1 had none, and must be replayed
    without it to give the same bits.
    """

    def __init__(self, experiment: Experiment, problem: Problem, may_fuse: bool = True) -> None:
        self._table = experiment.exchange.server_table(experiment.method)
        self._rounds = experiment.rounds
        own = problem.optimizer(self._rounds) if problem.has_optimizer else None
        self._own = own  # the problem's optimizer, if the server steps with it
        self._scheduled = own  # the same, wherever it steps, for its step size
        # Whether a step is proportional to the gradient, as under SGD and unlike Adam.
        self.is_proportional = (
            own.is_proportional if own else experiment.method.update in PROPORTIONAL
        )
        self._local = experiment.exchange.local
        # Whether the workers' optimizers hold state that they cannot rebuild after a fresh start.
        self.has_state_at_workers = self._local is not None and (
            own.never_forgets if own else self._local.update == "adagrad"
        )
        if self._local and own:  # the workers step with it, and the server follows its schedule
            self._own = None
            own.drop_tensors()
        self.is_spoilt = False  # a step raised, so its state may be ahead of the last model
        fused = problem.fused(self._table) if may_fuse else None
        self._stepper = Stepper(self._table, fused, problem.tensor_sizes)
        self._skips_unused = problem.conventions.skips_unused
        self._counters = problem.counters
        self._untrained = problem.untrained
        self.allocate: Allocate = np.empty_like  # makes the array for each new x

    @property
    def may_wait(self) -> bool:
        """Whether the next step may have to wait for an evaluation."""
        return bool(self._own and self._own.may_wait)

    def start(self, x: Array) -> Model:
        """Returns the model before the first round."""
        return self._model(0, x, {}, None)

    def restore(self, saved: Model, scheduled: int | None = None) -> Model:
        """Returns a checkpoint's model, and restores the state of the problem's optimizer.

        `scheduled` is how far the step size's schedule has come, if that is not `saved.rounds`.
        """
        if self._own:
            self._own.restore(saved.state, saved.rounds if scheduled is None else scheduled)
        model = self._model(saved.rounds, saved.x, {} if self._own else saved.state, saved.mean)
        return model if saved.point is saved.x else model._replace(point=frozen(saved.point))

    def snapshot(self, model: Model) -> Model:
        """Returns the newest model with a copy of any state that later steps change in place."""
        if self._stepper.fused:
            return model._replace(state={name: each.copy() for name, each in model.state.items()})
        return model._replace(state=self._own.state()) if self._own else model

    def step_size_after(self, rounds: int) -> float | None:
        """Returns the scheduled step size after `rounds`. Under local steps it is the workers'."""
        if self._scheduled:
            return self._scheduled.reach(rounds)
        return (self._local or self._table).step_size_at(rounds, self._rounds)

    def advance(
        self, model: Model, gradient: Array, stats: LossStats, step: Step, *, is_point: bool = False
    ) -> Model | None:
        """Returns the model after a step, or None if it is not finite. Overwrites `gradient`.

        The trained entries follow the update rule. The rest of `gradient` holds changes to the
        buffers, which are added as they are, unless they are stale. With `is_point`, the trained
        entries are the new x itself.
        """
        x = model.x
        k = model.rounds
        state = dict(model.state)
        size = len(x) - self._untrained
        with np.errstate(all="ignore"):
            if stats.counted and not stats.size:  # the round had no samples: one more idle round
                state[_IDLE] = np.array(k + 1 - _steps(k, state))
            else:
                x = self.allocate(x)
                if is_point:
                    x[:size] = gradient[:size]
                else:
                    self._step(model, gradient[:size], stats, step, state, x[:size])
                if self._untrained:
                    x[size:] = model.x[size:] + self._damped(gradient[size:], step)
            mean = None
            if self._table.average:
                mean = model.x
                if model.mean is not None:
                    mean = model.mean + (model.x - model.mean) / (k + 1)
            after = self._model(k + 1, x, state, mean)
        finite = all_finite(x) and (after.point is x or all_finite(after.point))
        return after if finite else None

    def _step(
        self, model: Model, g: Array, stats: LossStats, step: Step, state: Tensors, out: Array
    ) -> None:
        """Writes the trained entries after one step on the gradient `g` into `out`."""
        x = model.x[: len(g)]
        point = model.point[: len(g)]
        k = model.rounds
        # Under `epochs`, the schedule goes by the batches used before this step, counted in rounds.
        scheduled = int(step.span[0]) if step.span else k
        factor = step.factor
        if stats.counted:  # the loss was a total over `size` items, and not yet a mean
            g /= stats.size
        clip(g, self._table.clip)
        if self._own:
            out[:] = x
            self._own.reach(scheduled)
            self.is_spoilt = True  # and it stays so if the step raises
            self._own.step(out, g, stats.untouched, k + 1)
            self.is_spoilt = False
            if factor != 1:
                out[:] = x + factor * (out - x)
        else:
            step_size = self._table.step_size_at(scheduled, self._rounds) * factor
            untouched = stats.untouched if self._skips_unused else ()
            self._stepper.step(x, point, g, step_size, state, _steps(k, state), out, untouched)

    def _model(self, rounds: int, x: Array, state: Tensors, mean: Array | None) -> Model:
        """Builds a read-only model, with the point at which the update rule wants gradients."""
        trained = frozen(x)[: len(x) - self._untrained]
        if not self._stepper.fused:
            state = {name: frozen(np.asarray(value)) for name, value in state.items()}
        point = self._stepper.point(trained, state, _steps(rounds, state))
        if point is trained:
            return Model(rounds, x, x, state, mean)
        point = np.concatenate([like_x(point, trained, self._table.update), x[len(trained) :]])
        return Model(rounds, x, frozen(point), state, mean)

    def _damped(self, changes: Array, step: Step) -> Array:
        """Divides the changes to running statistics by 1 + their delay in rounds, in place.

        A running average would overshoot if it were moved by the whole of a stale change.
        """
        delay = step.round - max((draws.round for draws in step.used), default=step.round)
        changes[: len(changes) - self._counters] /= 1 + delay
        return changes


def _steps(rounds: int, state: Tensors) -> int:
    """Returns how many of the rounds took a step."""
    return rounds - int(state.get(_IDLE, 0))
