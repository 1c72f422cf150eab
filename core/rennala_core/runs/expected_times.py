"""Works out when each round should end, so that a run can be measured against that time."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rennala_core.algorithms.in_process import InProcess, facts_of
from rennala_core.arrays import Array
from rennala_core.codecs.base import Codec
from rennala_core.coordinator.commands import Step
from rennala_core.folder.records import Event
from rennala_core.methods.algorithm import BUILT_IN, Algorithm
from rennala_core.methods.base import Method
from rennala_core.power.schedule import Power
from rennala_core.problems.task import Task
from rennala_core.runs.fault_spans import FaultLog, Span
from rennala_core.simulator.cluster import Cluster
from rennala_core.simulator.linked_worker import LinkedWorker
from rennala_core.spec.experiment import Experiment, has_free_network, method_of
from rennala_core.timing.overlap_floor import overlap_floor
from rennala_core.timing.predictor import Predictor
from rennala_core.timing.progress import rounds_done


class Expected(NamedTuple):
    """When a round should end on the run's clock. None is unknown, and infinity is never."""

    predicted: float | None = None  # the paper's t̄_k, from the powers alone
    modelled: float | None = None  # the simulator's time, with links and faults
    ideal: float | None = None  # the end of this round alone, from the measured end of the last


def is_predictable(experiment: Experiment) -> bool:
    """Whether the rounds' times follow from the powers, whatever the gradients turn out to be.

    That is known of the built-in algorithms, and cannot be known of a user's.
    """
    method = method_of(experiment)
    if isinstance(method, Algorithm):
        return experiment.method.name in BUILT_IN
    return isinstance(method, Method) or not method.uses_distance


def dry_runs_of(task: Task, x: Array) -> Callable[[], InProcess] | None:
    """Returns what makes an algorithm's run without gradients, or None for another method."""
    if not task.recipe.work:
        return None
    return partial(InProcess.without_gradients, task.experiment, facts_of(task, x), x)


class ExpectedTimes:
    """Gives the expected times round by round, and follows changes made during the run.

    The times are unknown unless every worker has a power. `codec` gives the sizes of the messages
    on modelled links. If it is None, links and faults are not modelled. An algorithm's times are
    unknown without `dry_run`.
    """

    def __init__(
        self,
        experiment: Experiment,
        powers: dict[int, Power],
        codec: Codec | None = None,
        dry_run: Callable[[], InProcess] | None = None,
    ) -> None:
        self._method = method_of(experiment)
        self._powers = dict(powers)
        self._known = len(powers) == experiment.size and is_predictable(experiment)
        self._known &= bool(dry_run) or not isinstance(self._method, Algorithm)
        self._experiment = experiment
        self._predicted = 0.0
        self._faults = FaultLog()
        self._rounds = 0  # so far
        self._batch_sizes = 0  # the sum over those rounds, under overlap
        self._predictor: Predictor | None = None
        self._ideal: _Timeline | None = None  # predicts a method that has no common rounds
        self._modelled: _Timeline | None = None
        if not self._known:
            return

        def timeline(codec: Codec | None) -> _Timeline:
            algorithm = dry_run() if dry_run else None
            return _Timeline(experiment, Cluster(experiment, powers, codec, algorithm=algorithm))

        if not isinstance(self._method, Method):
            self._ideal = timeline(None)
        if codec and not has_free_network(experiment):
            self._modelled = timeline(codec)

    def change_power(self, worker: int, time: float, power: Power) -> None:
        if self._known:
            self._powers[worker] = self._powers[worker].then(time, power)
            self._predictor = None
            for timeline in filter(None, (self._ideal, self._modelled)):
                timeline.cluster.set_power(worker, self._powers[worker])

    def observe(self, event: Event) -> None:
        """Models what only the run can know: unscheduled faults and heals, and start-up times."""
        if self._modelled:
            self._note_startup(event)
            for span in self._faults.take(event):
                self._model(span, begins=span.event is event)

    def restore(self, events: list[Event]) -> None:
        """Does the same for the events of a stored run, the last of which is its resume."""
        if self._modelled:
            self._faults = FaultLog(events)
            for event in events:
                self._note_startup(event)
            for span in self._faults.faults:
                self._model(span, begins=True)

    def _model(self, span: Span, *, begins: bool) -> None:
        if span.event is None or not (worker := self._linked(span.worker)):
            return
        if begins and span.event.live:  # which means that an operator did it
            worker.faults.add(span.event._replace(time=span.start).as_fault())
        if span.is_cut_short:
            worker.faults.heal(span.end, span.kind)

    def _note_startup(self, event: Event) -> None:
        if event.event == "join" and event.seconds and (worker := self._linked(event.worker)):
            worker.started_in(event.seconds)

    def _linked(self, worker: object) -> LinkedWorker | None:
        """Returns the simulated worker, if it has a link or faults. The others ignore events."""
        assert self._modelled is not None
        return self._modelled.cluster.linked.get(worker) if isinstance(worker, int) else None

    def next_round(self, measured_start: float | None = None, step: Step | None = None) -> Expected:
        """Returns the next round's times. `ideal` needs the round's `measured_start`.

        Under `adapt`, `step` gives the gradients that the round has used, in place of `batch_size`.
        The simulator then plans rounds of its own, so `modelled` is the time at which it had used
        as many gradients as the run.
        """
        if not self._known:
            return Expected()
        ideal = None
        experiment = self._experiment
        self._rounds += 1
        if self._ideal:
            self._predicted = self._ideal.next_time()
        elif isinstance(self._method, Method) and experiment.exchange.overlap:
            if step and experiment.exchange.plans_adapt:  # a round may use far more than its plan
                self._batch_sizes += sum(draws.size for draws in step.used)
            else:
                self._batch_sizes += self._method.batch_size
            # Under overlap, the prediction is the least time in which the powers allow these
            # rounds.
            so_far = self._rounds, self._batch_sizes
            self._predicted = overlap_floor(self._method, self._powers, *so_far)
        elif isinstance(self._method, Method):
            predictor = self._predictor = self._predictor or Predictor(self._method, self._powers)
            start = self._predicted
            self._predicted = predictor.round_end(self._predicted, self._rounds)
            if measured_start is not None:
                on_time = math.isclose(measured_start, start, rel_tol=1e-12)
                ideal = self._predicted
                if not on_time:
                    ideal = predictor.round_end(measured_start, self._rounds)
        if not self._modelled:
            modelled = self._predicted
        elif experiment.exchange.counts_gradients and step:
            modelled = self._modelled.time_of(rounds_done(experiment, step))
        else:
            modelled = self._modelled.next_time()
        return Expected(self._predicted, modelled, ideal)


class _End(NamedTuple):
    """The end of one simulated round."""

    time: float
    rounds: float  # the run's progress by then, in the experiment's rounds


class _Timeline:
    """The ends of a simulated cluster's rounds, which are simulated only as they are needed."""

    def __init__(self, experiment: Experiment, cluster: Cluster) -> None:
        self.cluster = cluster
        self._ends = (_End(time, rounds_done(experiment, step)) for time, step in cluster.steps())
        # The last two rounds that have been simulated.
        self._before = self._last = _End(time=0.0, rounds=0.0)

    def next_time(self) -> float:
        """Simulates one more round, and returns when it ends."""
        self._before = self._last
        self._last = next(self._ends, _End(math.inf, math.inf))
        return self._last.time

    def time_of(self, rounds: float) -> float:
        """Returns when the progress reached `rounds`, interpolating between simulated rounds."""
        while self._last.rounds < rounds:
            self.next_time()
        (start, done), (end, then_done) = self._before, self._last
        if end == math.inf or rounds == then_done:
            return end
        return start + (end - start) * (rounds - done) / (then_done - done)
