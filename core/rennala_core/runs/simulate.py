"""Runs a whole experiment in virtual time, and writes its run folder."""

import math
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from rennala_core.algorithms.coordinator import AlgorithmCoordinator
from rennala_core.algorithms.in_process import InProcess
from rennala_core.codecs.base import Identity
from rennala_core.coordinator.commands import Step
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.records import Delays, Event, Spent
from rennala_core.folder.summary import Account, Status, Summary
from rennala_core.learning.learner import Stepped
from rennala_core.learning.model import Model
from rennala_core.learning.replay import Replay
from rennala_core.learning.sampler import MOST_SKIPPED
from rennala_core.methods.base import Method
from rennala_core.power.schedule import Power
from rennala_core.problems.task import Start, Task
from rennala_core.runs.advice import ROUNDS_SEEN, WorkerTiming, advise
from rennala_core.runs.writer import RunWriter
from rennala_core.simulator.cluster import Cluster
from rennala_core.simulator.workers import Log
from rennala_core.spec.cluster import all_powers_of
from rennala_core.spec.experiment import Experiment, method_of
from rennala_core.spec.faults import Fault, Target
from rennala_core.timing.progress import rounds_done
from rennala_core.timing.scheduled_end import scheduled_end


class Simulation:
    """Runs one experiment in virtual time, with three parts.

    The `Cluster` says when each round ends, and which gradients it uses. The `Replay` computes only
    those gradients, and steps the model. The `RunWriter` stores the run.
    """

    def __init__(self, experiment: Experiment, folder: Path) -> None:
        files.check_unused(folder)
        self._powers = all_powers_of(experiment, "simulate")
        task = self._task = Task(experiment)
        experiment = self._experiment = task.experiment
        self.fraction_done = 0.0
        self._start = task.start()
        task.look_for_shards(self._start.x)  # warns or raises if the workers hold different data
        self._replay: Replay | _AlgorithmSteps
        if task.recipe.work:
            self._replay = _AlgorithmSteps(task, self._start, self._powers, self._log)
        else:
            self._replay = Replay(task, self._start, may_skip=MOST_SKIPPED)
        self.writer = RunWriter(folder, experiment, task, self._replay.model, clock=None)
        # The workers that have had a fault. Their lost work is no sign of a slow link.
        self._struck: set[Target] = set()
        replay = self._replay
        if isinstance(replay, _AlgorithmSteps):
            self._cluster = replay.cluster
        else:
            distance, is_proportional = replay.points.distance, replay.is_proportional
            self._cluster = Cluster(
                experiment, self._powers, replay.codec, distance, self._log, is_proportional
            )

    def run(self, carry_on: Callable[[Summary], bool]) -> None:
        """Runs to the end. `carry_on` sees the summary after each round, and may return False."""
        with closing(self.writer):
            try:
                self._run(carry_on)
            except Exception as error:
                if self.writer.summary.status == "running":
                    self.writer.mark_failed(error)
                raise

    def _run(self, carry_on: Callable[[Summary], bool]) -> None:
        self.writer.create(self._start, self._replay.snapshot())
        device = None  # which stands for the CPU
        if self._experiment.problem.kind == "torch":
            device = self._task.for_worker(0).device.removeprefix("cpu") or None
        for worker in self._powers:
            self.writer.event(Event(0.0, "join", worker, device=device))
        try:
            status, reason = self._train(carry_on)
        except InputError as error:
            self._finish("failed", str(error))
            raise
        self._finish(status, reason)

    def _finish(self, status: Status, reason: str | None) -> None:
        """Adds the workers' totals and any advice on slow links, and saves the result."""
        summary = self.writer.summary
        replay = self._replay
        cluster = self._cluster
        has_waited = status == "stalled" and cluster.deadline < math.inf
        self.writer.event(Event(cluster.deadline if has_waited else cluster.events.now, "end"))
        for account in summary.workers:
            totals = self._cluster.totals(account.id)
            account.computed, account.bytes_sent, account.bytes_received = totals
            spending = self._cluster.spending
            busy, used = spending.busy_seconds(account.id), spending.used_seconds[account.id]
            account.add_seconds(busy=busy, used=used)
        if summary.rounds >= ROUNDS_SEEN and self._cluster.linked:  # some have links or faults
            timings = [
                self._timing_of(each) for each in summary.workers if each.id not in self._struck
            ]
            if advice := advise(self._experiment, timings, summary.time / summary.rounds):
                self.writer.notes.add(advice)
        self.writer.finish(
            replay.snapshot(),
            status,
            reason,
            hurried=lambda: status == "stopped",
            is_spoilt=replay.is_spoilt,
        )

    def _timing_of(self, account: Account) -> WorkerTiming:
        trip = self._cluster.planner.trip_time(account.id)
        return WorkerTiming(account.id, trip, account.computed, account.used)

    def _train(self, carry_on: Callable[[Summary], bool]) -> tuple[Status, str | None]:
        """Takes rounds until the run ends. Returns its status, and the reason if there is one."""
        experiment = self._experiment
        writer = self.writer
        replay = self._replay
        method = method_of(experiment)
        until = experiment.max_time or math.inf
        # Workers can keep busy in a round that never ends only if some power falls to 0 for good.
        # `most` then gives the number of gradients that its worker will ever finish.
        # A gradient that never ends has the same effect on a round.
        may_never_end = isinstance(method, Method) and any(
            (power.cost and power.cost.may_be_endless) or power.begin(0.0).most() is not None
            for power in self._powers.values()
        )
        steps = self._cluster.steps(until)
        time = 0.0
        done = 0.0
        while done < experiment.rounds and not writer.evaluations.why_to_stop:
            number = replay.model.rounds + 1
            if may_never_end and scheduled_end(method, self._powers, time, number, 1) == math.inf:
                return "stalled", f"under these powers, round {number} never ends"
            if (following := next(steps, None)) is None:
                return self._ending(number, until)
            time, step = following
            if (stepped := replay.advance(step, is_recorded=False)) is None:
                return _diverged(number)
            done = rounds_done(experiment, stepped.step)
            if isinstance(replay, Replay):
                replay.points.keep_only(self._cluster.rounds_in_use)
            for worker in step.weights:
                writer.notes.collect(self._task.for_worker(worker), worker)
            trip = self._cluster.planner.trip_time(step.used[-1].worker) if step.used else 0.0
            delays = Delays(network=trip)
            evaluated = replay.model if writer.evaluations.wants(stepped.step) else None
            writer.record(time, stepped, delays, Spent(*self._cluster.spent), evaluated)
            self.fraction_done = max(done / experiment.rounds, time / until)
            if not carry_on(writer.summary):
                return "stopped", "interrupted"
        best = writer.evaluations.best
        return "finished", best.why_to_stop if best else None

    def _log(self, time: float, event: str, worker: Target, fault: Fault | None) -> None:
        if fault and fault.kind != "delay":
            self._struck.add(worker)
        self.writer.event(Event.of_fault(time, event, worker, fault))

    def _ending(self, number: int, until: float) -> tuple[Status, str | None]:
        """Returns the status and the reason for a cluster that never ended round `number`."""
        if self._cluster.has_diverged:
            return _diverged(number)
        if until <= self._cluster.deadline:  # `max_time` came before the stall timeout
            return "finished", "max_time was reached"
        missing = ", ".join(map(str, self._cluster.coordinator.waiting_for()))
        reason = f"round {number} did not end"
        if missing:
            reason += f": waiting for worker {missing}"
        return "stalled", reason


def _diverged(round: int) -> tuple[Status, str]:
    return "diverged", f"the step of round {round} is not finite; lower step_size"


class _AlgorithmSteps:
    """Stands for the `Replay` under an algorithm, whose cluster has already taken each step."""

    is_spoilt = False

    def __init__(self, task: Task, start: Start, powers: dict[int, Power], log: Log) -> None:
        played = InProcess.of_task(task, start, may_skip=MOST_SKIPPED)
        self.model = played.engine.model
        codec = Identity(task.experiment.seed, start.x, task.problem.untrained)
        self.cluster = Cluster(task.experiment, powers, codec, log=log, algorithm=played)

    def advance(self, step: Step, *, is_recorded: bool) -> Stepped:
        assert isinstance(self.cluster.coordinator, AlgorithmCoordinator)
        stepped, self.model = self.cluster.coordinator.ended.popleft()
        return stepped

    def snapshot(self) -> Model:
        return self.model  # a simulation is never resumed
