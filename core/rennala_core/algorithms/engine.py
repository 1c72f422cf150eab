"""Calls an algorithm, and keeps all that follows from its calls: the model, its jobs and timers.

The engine does no I/O, and is given the time. It does not know which workers are alive. So the same
calls always lead to the same state, which is how `verify` repeats a run.
"""

import math
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from rennala_core.algorithms.results import Answer
from rennala_core.algorithms.run_view import ProblemFacts, RunView
from rennala_core.algorithms.standing_jobs import StandingJobs
from rennala_core.algorithms.state_check import check_state
from rennala_core.algorithms.timers import Timers
from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Call, Draws, Step, count_up
from rennala_core.coordinator.job_args import JobArgs
from rennala_core.errors import InputError, user_code
from rennala_core.learning.learner import Stepped
from rennala_core.learning.model import Model, Optimizer
from rennala_core.learning.sums import fingerprint
from rennala_core.methods.algorithm import Algorithm
from rennala_core.packing import Unpacker, packed_array
from rennala_core.plugins import where
from rennala_core.problems.gradient import LossStats
from rennala_core.spec.experiment import Experiment, method_of


class EndedRound(NamedTuple):
    stepped: Stepped
    model: Model


@dataclass
class Effects:
    """What one call of the algorithm has done."""

    ended: list[EndedRound] = field(default_factory=list)
    everyone: bool = False  # has been given a job, or has had it cancelled
    workers: dict[int, None] = field(default_factory=dict)  # likewise, after that
    diverged: bool = False


class _NotFinite(BaseException):
    """Leaves the algorithm's code after a step that is not finite. It cannot be caught there."""


class Engine:
    """Call `start` once, and then `result` and `timer`. An algorithm's error is an InputError.

    `saved` is the `algorithm` of a snapshot to go on from.
    """

    # What has come since the last step
    _calls: list[Call]
    _draws: list[Draws]
    _stats: LossStats
    _buffer_change: Array

    def __init__(
        self,
        experiment: Experiment,
        facts: ProblemFacts,
        optimizer: Optimizer,
        model: Model,
        saved: Array | None = None,
    ) -> None:
        algorithm = method_of(experiment)
        assert isinstance(algorithm, Algorithm)
        self.algorithm = algorithm
        self.model = model
        self.jobs = StandingJobs(experiment.size)
        self.timers = Timers()
        self.has_started = False
        self.is_spoilt = False  # a call has failed half-way, so the state must not be saved
        self._name = type(algorithm).__name__
        self._optimizer = optimizer
        self._facts = facts
        sizes = accumulate(map(math.prod, facts.shapes), initial=0)
        self._tensors = [slice(*ends) for ends in pairwise(sizes)]
        self._trained = self._tensors[-1].stop
        self._run = RunView(self, experiment, facts)
        self._effects = Effects()
        self._diverged = False
        self._cursors: dict[int, int] = {}  # by worker: the samples that its results have used
        self._positions: dict[int, str] = {}  # by worker: where its stream of batches stands
        self._forget_round()
        if saved is not None:
            self._restore(saved)
        self._show_model()

    def start(self, time: float) -> Effects:
        self.has_started = True
        return self._call(Call(time), "start")

    def timer(self, time: float) -> Effects:
        """Runs out the next timer."""
        return self._call(Call(time), "timer", self.timers.pop())

    def result(self, call: Call, answer: Answer) -> Effects:
        """`call` names a result of the worker's standing job."""
        worker = call.worker
        assert worker is not None
        job = self.jobs.of(worker)
        assert job is not None
        if (cursor := self.cursor(worker)) is not None:
            self._cursors[worker] = cursor + call.number + 1
        if answer.stats.position:
            self._positions[worker] = answer.stats.position.hex()
        self.jobs.answered(worker, call.number, answer.gradients)
        self._draws.append(Draws(worker, job.round, call.number, answer.gradients))
        self._stats = self._stats.plus(answer.stats)
        self._buffer_change += answer.buffer_change
        result = Algorithm.Result(worker, answer.value, job.round - 1, call.seconds)
        return self._call(call, "result", result)

    def cursor(self, worker: int) -> int | None:
        """Returns where the worker's job begins in that worker's own sequence of samples."""
        if not (self._facts.has_cursors and (job := self.jobs.of(worker))):
            return None
        return self._cursors.get(worker, 0) - job.counted

    def position(self, worker: int) -> bytes:
        return bytes.fromhex(self._positions.get(worker, ""))

    @property
    def buffers(self) -> int:
        return len(self.model.x) - self._trained

    def snapshot(self) -> Model:
        """Returns the model with all that a resume needs, unless a call has failed."""
        model = self._optimizer.snapshot(self.model)
        if self.is_spoilt or self._diverged or not self.has_started:
            return model
        self._check_state()
        stats = self._stats
        state = {
            "own": vars(self.algorithm),
            "jobs": self.jobs.state(),
            "timers": self.timers.state(),
            "clock": (self._run.now, self._run.rng.bit_generator.state),
            "samples": (self._cursors, self._positions),
            "round": ([*map(tuple, self._calls)], [each[:4] for each in self._draws]),
            "sums": (stats.loss, stats.size, set(stats.untouched), stats.skipped),
            "buffers": self._buffer_change,
        }
        return model._replace(algorithm=packed_array(state))

    def _restore(self, saved: Array) -> None:
        state = Unpacker().unpack(saved)
        self.has_started = True
        vars(self.algorithm).clear()
        vars(self.algorithm).update(state["own"])
        self.jobs.restore(state["jobs"])
        for timer in state["timers"]:
            self.timers.set(*timer)
        self._run.now, self._run.rng.bit_generator.state = state["clock"]
        self._cursors, self._positions = state["samples"]
        calls, draws = state["round"]
        self._calls = [Call(*each) for each in calls]
        self._draws = [Draws(*each) for each in draws]
        loss, size, untouched, skipped = state["sums"]
        self._stats = LossStats(loss, size, False, frozenset(untouched), skipped)
        self._buffer_change = state["buffers"]

    def _call(self, call: Call, name: str, *given: Any) -> Effects:
        effects = self._effects = Effects()
        before = self.model
        self._run.now = max(self._run.now, call.time)
        self._calls.append(call)
        try:
            with user_code(f"{self._name}.{name}()"), np.errstate(all="ignore"):
                getattr(self.algorithm, name)(self._run, *given)
            if not self.jobs and self.timers.next_time == math.inf:
                raise InputError(
                    f"{self._name} has stalled in round {self.model.rounds + 1}: after {name}() "
                    f"({where(getattr(self.algorithm, name))}), no worker has a job and no timer "
                    "is set; call run.send() or run.after() there"
                )
            if name == "start" or any(each.model.rounds.bit_count() == 1 for each in effects.ended):
                self._check_state()  # so that a simulation, which saves none, finds it too
        except _NotFinite:
            self._diverged = effects.diverged = True
        except BaseException:
            self.model = before
            self.is_spoilt = True
            raise
        return effects

    def _check_state(self) -> None:
        try:
            check_state(self.algorithm)
        except InputError:
            self.is_spoilt = True
            raise

    # The algorithm's calls of its `run` come here.

    def send(self, workers: range | list[int], args: tuple[Any, ...], count: float) -> None:
        sent = JobArgs(args, self._trained, self._buffers)
        round = self.model.rounds + 1
        if len(workers) == self._run.n:
            self.jobs.give_all(sent, round, count)
            self._effects.everyone = True
            self._effects.workers.clear()
            return
        for worker in workers:
            self.jobs.give(worker, sent, round, count)
            self._effects.workers[worker] = None

    def end_round(self, vector: Array, scale: float, *, is_point: bool) -> None:
        """Steps on the vector, or moves to it. The buffers move by their results' mean change."""
        draws = tuple(self._draws)
        weights = dict.fromkeys(count_up(draws), 1.0)
        step = Step(self.model.rounds + 1, draws, weights, scale, calls=tuple(self._calls))
        # A tensor that got no gradient is passed over, unless the algorithm has moved it itself.
        tensors = self._tensors
        untouched = (i for i in self._stats.untouched if i < len(tensors))
        stats = self._stats._replace(
            untouched=frozenset(i for i in untouched if not vector[tensors[i]].any())
        )
        whole = np.concatenate([vector, self._buffer_change / max(1, len(draws))])
        its_fingerprint = fingerprint(whole)
        step_size = None if is_point else self._run.step_size
        after = self._optimizer.advance(self.model, whole, stats, step, is_point=is_point)
        if after is None:
            raise _NotFinite
        self.model = after
        stepped = Stepped(step, its_fingerprint, stats.mean_loss, step_size, None, stats.skipped, 0)
        self._effects.ended.append(EndedRound(stepped, after))
        self.jobs.round_ended()
        self._forget_round()
        self._show_model()

    def _forget_round(self) -> None:
        self._calls = []
        self._draws = []
        self._stats = LossStats(0.0, 0.0)
        self._buffer_change = np.zeros(self.buffers, self.model.x.dtype)

    def _show_model(self) -> None:
        run, model = self._run, self.model
        run.x = model.point[: self._trained]
        run.k = model.rounds
        run.step_size = self._optimizer.step_size_after(model.rounds) or 0.0
        self._buffers = model.point[self._trained :]
