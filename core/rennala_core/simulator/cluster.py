"""Simulates a server and its workers in virtual time.

The simulation says when each step happens, and which gradients it uses. The caller computes
those gradients afterwards. Only an algorithm's results are computed as they fall due.

A *linked* worker has a simulated link, and faults can strike it. Every other worker is *ideal*, and
its messages take no time. When a job goes to all of them, the ideal workers are *sleepers*. They
are woken, the fastest first, each at the earliest moment it could finish a gradient. So a worker
that gets another job before then costs the simulation nothing.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rennala_core.algorithms.coordinator import AlgorithmCoordinator
from rennala_core.algorithms.in_process import InProcess
from rennala_core.codecs.base import Codec, Identity
from rennala_core.codecs.deltas import DeltaHistory
from rennala_core.coordinator import Coordinator, coordinator_for
from rennala_core.coordinator.commands import Cancel, Command, Compute, Diverged, Job, Step, Upload
from rennala_core.coordinator.job_args import ArgsEncoder
from rennala_core.coordinator.speculation import Speculator
from rennala_core.learning.learner import workload_of
from rennala_core.methods.algorithm import Algorithm
from rennala_core.network.adaptation import plans_for
from rennala_core.network.conditions import Conditions
from rennala_core.network.planner import LinkPlanner
from rennala_core.power.schedule import TIE, Power
from rennala_core.simulator.cluster_faults import ClusterFaults
from rennala_core.simulator.event_queue import EventQueue
from rennala_core.simulator.link import Bottleneck
from rennala_core.simulator.linked_worker import LinkedWorker
from rennala_core.simulator.spending import Spending
from rennala_core.simulator.workers import Context, IdealWorker, Log
from rennala_core.spec.cluster import emulations_of, process_faults_of_server
from rennala_core.spec.experiment import Experiment, has_free_network, method_of
from rennala_core.spec.faults import Emulation
from rennala_core.spec.links import WAYS
from rennala_core.timing.scheduled_end import scheduled_end


@dataclass(eq=False)
class _Broadcast:
    """The last job for all the workers, and when it went out."""

    job: Job
    time: float


class Cluster:
    """A simulated server with its workers.

    Given a `codec`, by which it sizes its messages, the cluster has the experiment's links and
    faults. Without a codec it is ideal: messages are free, and nothing fails. `distance(k)` says
    how far the point of round k is from the newest point. `is_proportional` tells `adapt` that a
    step grows with its gradient, as under SGD. If the method is an algorithm, give `algorithm`.

    The real server predicts counts only for workers that have no power, and every simulated worker
    has one. So only tests pass a `speculator`, which then predicts for the workers behind links.
    """

    def __init__(
        self,
        experiment: Experiment,
        powers: dict[int, Power],
        codec: Codec | None = None,
        distance: Callable[[int], float] = lambda round: 0.0,
        log: Log = lambda time, event, worker, fault: None,
        is_proportional: bool = False,
        speculator: Speculator | None = None,
        algorithm: InProcess | None = None,
    ) -> None:
        exchange = experiment.exchange
        method = method_of(experiment)
        self._experiment = experiment
        self._method = method
        self._speculator = speculator
        self._is_ideal = codec is None
        has_links = not (self._is_ideal or has_free_network(experiment))
        codec = codec or Identity(seed=0, like=np.empty(0), untrained=0)  # for a model of no bytes
        self._codec = codec
        self._deltas: DeltaHistory[None] = DeltaHistory(codec)  # holds only the deltas' sizes
        # Whether each worker makes the first point itself, so that the server need not send it.
        self._workers_have_start = codec.holds_points and not experiment.init_from

        self.events = EventQueue()
        self.spending = Spending(self.events, len(powers))
        self.planner = LinkPlanner(self._now, codec.down_bytes, codec.row_bytes)
        workload = workload_of(codec, is_proportional)
        plans = plans_for(
            experiment, used=0, workload=workload, links=self.planner.links, clock=self._now
        )
        self.coordinator: Coordinator
        if isinstance(method, Algorithm):
            assert algorithm is not None
            self.coordinator = AlgorithmCoordinator(algorithm.engine, experiment.size, self._now)
        else:
            self.coordinator = coordinator_for(
                method,
                first_round=1,
                distance=distance,
                late=exchange.lateness,
                planner=self.planner,
                plans=plans,
            )

        port = Conditions(experiment.server_link if has_links else None, experiment.seed).paths
        # Where messages are free, a sum would only add events and change nothing else.
        needs_sums = has_links or exchange.has_local_steps
        context = Context(
            events=self.events,
            coordinator=self.coordinator,
            execute=self.execute,
            log=log,
            planner=self.planner,
            plans=plans,
            speculator=speculator,
            port={way: Bottleneck(self.events, port[way].bandwidth) for way in WAYS},
            exchange=exchange,
            codec=codec,
            deltas=self._deltas,
            own_point=1 if self._workers_have_start else None,
            sums=needs_sums and exchange.uploads_sums(method, codec.point_bytes),
            may_sum=exchange.may_sum_on_slow_links(method),
            spending=self.spending,
            algorithm=algorithm,
        )
        emulations = _emulations_of(experiment) if has_links else {}
        self.linked = {w: LinkedWorker(context, powers[w], each) for w, each in emulations.items()}
        self.workers = [
            self.linked.get(w) or IdealWorker(context, w, powers[w]) for w in range(len(powers))
        ]
        self._sort_sleepers()

        self._broadcast: _Broadcast | None = None
        self._broadcast_bytes = 0  # that each worker with an ideal link has received
        self._not_received: Counter[int] = Counter()  # of those, by a worker that was left out
        self._encoder = ArgsEncoder()
        self._alarm: int | None = None  # the event that wakes the next sleeper
        self._timer: tuple[float, int | None] = math.inf, None  # an algorithm's, and its event
        self.has_diverged = False
        self._steps: deque[tuple[float, Step, tuple[float, int]]] = deque()
        self.spent = 0.0, 0  # the busy seconds and the bytes, when the last yielded step was taken
        self._recall = math.inf  # when the next worker that was left out is called back
        self._faults = ClusterFaults(experiment, self.events, self.linked, log)
        self.deadline = math.inf  # for the next step, after which the cluster counts as stalled

    def steps(self, until: float = math.inf) -> Iterator[tuple[float, Step]]:
        """Runs the simulation, and yields each step with its time.

        It ends when the cluster stalls, or when the next event comes after `until`.
        """
        for each in self.workers:
            self.execute(self.coordinator.joined(each.worker))
        self.execute(self.coordinator.start())
        self._faults.round_ended(0)  # round 0 stands for the start of the run
        timeout = math.inf if self._is_ideal else self._experiment.stall_timeout
        last_step_time = 0.0
        self.deadline = timeout
        while True:
            while self._steps:
                last_step_time, step, self.spent = self._steps.popleft()
                self.deadline = last_step_time + timeout
                yield last_step_time, step
                self._faults.round_ended(step.round)
            upcoming = math.inf if self.has_diverged else self.events.next_time
            if upcoming > self.deadline:
                # A round that the powers themselves make long is no stall.
                self.deadline = max(self.deadline, self._scheduled_end(last_step_time) + timeout)
            if upcoming == math.inf or upcoming > min(self.deadline, until * (1 + TIE)):
                return
            self.events.run_next()

    def rounds_in_use(self) -> set[int]:
        """Returns the rounds whose points a later step may need."""
        rounds = set(self.coordinator.rounds_in_use())
        if self._experiment.exchange.has_local_steps:
            for each in self.workers:
                rounds.update(each.rounds_in_use())
        return rounds

    def totals(self, worker: int) -> tuple[int, int, int]:
        """Returns the worker's gradients computed, bytes sent and bytes received."""
        computed, sent, received = self.workers[worker].totals()
        if worker not in self.linked:
            received += self._broadcast_bytes - self._not_received[worker]
        return computed, sent, received

    def set_power(self, worker: int, power: Power) -> None:
        """Changes a worker's power. Call it between steps."""
        self.workers[worker].set_power(power)
        self._sort_sleepers()
        if self._broadcast:
            self._broadcast = replace(self._broadcast)  # a new object, so old alarms do nothing
            self._set_alarm(self._broadcast, index=0)

    def execute(self, commands: list[Command]) -> None:
        """Carries out the coordinator's commands."""
        for command in commands:
            match command:
                case Step():
                    self._end_round(command)
                case Compute(None, job, left_out):
                    self._begin_round(job, left_out)
                case Compute(int(worker), job):
                    self.workers[worker].send_job(job)
                case Cancel(worker, job_id):
                    self.workers[worker].cancel(job_id)
                case Upload(worker):
                    ask = partial(self.workers[worker].ask_for_sum, command)
                    self.events.add(self.events.now, ask)
                case Diverged():
                    self.has_diverged = isinstance(self.coordinator, AlgorithmCoordinator)
        if isinstance(self.coordinator, AlgorithmCoordinator):
            self._await_timer(self.coordinator)

    def _await_timer(self, coordinator: AlgorithmCoordinator) -> None:
        """Schedules the algorithm's next timer, to run after the results of the same instant."""
        time = coordinator.engine.timers.next_time
        if time == self._timer[0]:
            return

        def ring() -> None:
            if self._timer == (time, event):
                self._timer = math.inf, None
                self.execute(coordinator.ring())

        self.events.forget(self._timer[1])
        event = self.events.add(time, ring, priority=len(self.workers))
        self._timer = time, event

    def _end_round(self, step: Step) -> None:
        spending = self.spending
        spending.stepped(step)
        self._steps.append((self.events.now, step, (spending.busy_seconds(), spending.bytes)))
        self._deltas.add(None, self._codec.for_points(step.plan).row_bytes)
        if self._speculator and self._broadcast:
            self._speculator.round_ended(step.counts, self.events.now - self._broadcast.time)

    def _begin_round(self, job: Job, left_out: frozenset[int]) -> None:
        """Sends the round's job to the workers behind links, and sets the first sleeper's alarm."""
        size = self._bytes_of(job)
        self._broadcast_bytes += size
        for worker in left_out:
            self._not_received[worker] += size
        ideal_left_out = left_out.difference(self.linked)
        self.spending.count_bytes(
            size * (len(self.workers) - len(self.linked) - len(ideal_left_out))
        )
        for worker in self.spending.idle.difference(self.linked, left_out):
            self.spending.began(worker)
        self._broadcast = _Broadcast(job, self.events.now)
        self._set_alarm(self._broadcast, index=0)
        present = self.coordinator.present
        predicted = self._speculator.predict(present - left_out) if self._speculator else {}
        for worker, linked in self.linked.items():
            if worker in left_out:
                linked.probe()
            elif worker in present:
                linked.send_job(job, predicted.get(worker))
        self._await_recall()

    def _bytes_of(self, job: Job) -> int:
        """Returns the bytes of a job for the ideal workers, given that they hold the last job."""
        last = self._broadcast.job if self._broadcast else None
        if job.args:
            return len(self._encoder.encode(job.id, job.args, last.id if last else None)[1])
        if last:
            return self._deltas.bytes_for(job.round - last.round)
        return self._deltas.bytes_for(0 if self._workers_have_start else None)

    def _sort_sleepers(self) -> None:
        """Orders the ideal workers, the fastest first. Rounding lets nearly equal ones tie."""
        ideal = (each for each in self.workers if each.worker not in self.linked)
        working = (each for each in ideal if each.power.peak > 0)
        self._sleepers = sorted(working, key=lambda each: -float(f"{each.power.fastest:.12g}"))

    def _set_alarm(self, broadcast: _Broadcast, index: int) -> None:
        """Wakes sleeper number `index` when it could have finished a gradient at the earliest."""
        if index < len(self._sleepers):
            each = self._sleepers[index]
            wake = partial(self._wake, broadcast, index)
            time = broadcast.time + 1 / each.power.fastest
            self.events.forget(self._alarm)
            self._alarm = self.events.add(time, wake, priority=each.worker)

    def _wake(self, broadcast: _Broadcast, index: int) -> None:
        if broadcast is self._broadcast:
            if self.coordinator.job_of(self._sleepers[index].worker) is broadcast.job:
                self._sleepers[index].begin_common(broadcast.job, broadcast.time)
            self._set_alarm(broadcast, index + 1)

    def _scheduled_end(self, start: float) -> float:
        """Returns when the powers should end a round begun at `start`, or `start` if never."""
        present = {w: self.workers[w].power for w in self.coordinator.present}
        batch_size = self._experiment.method.batch_size
        end = scheduled_end(self._method, present, start, self.coordinator.round, batch_size)
        return end if end < math.inf else start

    def _now(self) -> float:
        return self.events.now

    def _await_recall(self) -> None:
        """Sets a timer to call back the next worker that the planner has left out of the round."""
        time = self.planner.next_recall
        self._recall = time

        def recall() -> None:
            if time == self._recall:  # otherwise another timer has replaced this one
                self.execute(self.coordinator.wake(self.planner.recalled()))
                self._await_recall()

        self.events.add(time, recall)


def _emulations_of(experiment: Experiment) -> dict[int, Emulation]:
    """Returns the link and faults of each worker that needs a simulated link.

    The server's own link and faults reach every worker, so with those every worker needs one.
    """
    emulations = emulations_of(experiment)
    size = experiment.size
    if not (experiment.server_link or process_faults_of_server(experiment)):
        return emulations
    plain = partial(Emulation, workers=size, seed=experiment.seed)
    return {worker: emulations.get(worker) or plain(worker=worker) for worker in range(size)}
