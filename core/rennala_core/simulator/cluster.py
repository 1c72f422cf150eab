"""A cluster in virtual time. It yields each step with its time, and leaves the gradients to others.

A round costs nothing for a worker that is too slow to matter to it. Workers with ideal links are
woken in order of peak power, each at the earliest moment it could finish a gradient.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from rennala_core.coordinator import coordinator_for
from rennala_core.coordinator.commands import Cancel, Command, Compute, Job, Step, Upload
from rennala_core.learning.precision import Precision
from rennala_core.power.schedule import TIE, Power
from rennala_core.simulator.event_queue import EventQueue
from rennala_core.simulator.workers import Context, IdealWorker, LinkedWorker, Log
from rennala_core.spec.experiment import (
    Experiment,
    fault_plans_of,
    lateness_of,
    method_of,
    process_faults_of_server,
    uploads_sums,
)
from rennala_core.spec.faults import Change, Fault, FaultPlan
from rennala_core.timing.scheduled_end import scheduled_end


class Cluster:
    """Given a `precision` to size its messages, it has the links and faults. Else it is ideal."""

    def __init__(
        self,
        experiment: Experiment,
        powers: dict[int, Power],
        precision: Precision | None = None,
        distance: Callable[[int], float] = lambda round: 0.0,
        log: Log = lambda time, event, worker, kind: None,
    ) -> None:
        self._experiment = experiment
        self._method = method_of(experiment)
        self._ideal = precision is None
        self._log = log
        self.events = EventQueue()
        self.coordinator = coordinator_for(self._method, 1, distance, lateness_of(experiment))
        self._server_faults = [] if self._ideal else process_faults_of_server(experiment)
        plans = {} if self._ideal else self._plans()
        precision = self._precision = precision or Precision(0, np.empty(0), 0)
        local = self._local = experiment.local is not None
        sums = (local or bool(plans)) and uploads_sums(experiment, precision.point_bytes)
        late = lateness_of(experiment) > 0
        context = Context(
            self.events, self.coordinator, self.execute, log, precision, sums, local, late
        )
        self._broadcast_bytes = 0  # to each worker that has an ideal link
        self._linked = {w: LinkedWorker(context, powers[w], plan) for w, plan in plans.items()}
        self.workers = [
            self._linked.get(w) or IdealWorker(context, w, powers[w]) for w in range(len(powers))
        ]
        self._sort_sleepers()
        self._broadcast: tuple[Job, float] | None = None
        self._steps: deque[tuple[float, Step]] = deque()
        self._next_checkpoint = 0.0
        self.deadline = math.inf  # for the next step, before the cluster counts as stalled

    def steps(self, until: float = math.inf) -> Iterator[tuple[float, Step]]:
        """Ends when the cluster stalls, or when its next event comes after `until`."""
        for each in self.workers:
            self.execute(self.coordinator.joined(each.worker))
        self.execute(self.coordinator.start())
        self._lose_unsaved_rounds()
        timeout = math.inf if self._ideal else self._experiment.stall_timeout
        since, self.deadline = 0.0, timeout
        while True:
            upcoming = self.events.next_time
            if upcoming > self.deadline:
                self.deadline = max(self.deadline, self._scheduled_end(since) + timeout)
            if upcoming == math.inf or upcoming > min(self.deadline, until * (1 + TIE)):
                return
            self.events.run_next()
            while self._steps:
                since, step = self._steps.popleft()
                self.deadline = since + timeout
                yield since, step
                self._lose_unsaved_rounds()

    def rounds_in_use(self) -> set[int]:
        """The rounds whose points a later step may need."""
        stepped_at = (k for each in self.workers if self._local for k in each.rounds_in_use())
        return {*self.coordinator.rounds_in_use(), *stepped_at}

    def totals(self, worker: int) -> tuple[int, int, int]:
        """The gradients that it has computed, and the bytes that it has sent and received."""
        each, common = self.workers[worker], self._broadcast_bytes * (worker not in self._linked)
        return each.computed, each.bytes_sent, each.bytes_received + common

    def set_power(self, worker: int, power: Power) -> None:
        """To be called between steps."""
        self.workers[worker].set_power(power)
        self._sort_sleepers()
        if self._broadcast:
            self._broadcast = (self._broadcast[0], self._broadcast[1])  # a new object: start over
            self._set_alarm(self._broadcast, 0)

    def execute(self, commands: list[Command]) -> None:
        for command in commands:
            match command:
                case Step():
                    self._steps.append((self.events.now, command))
                    for draws in command.used if self._local else ():
                        self.workers[draws.worker].trail.recorded(*draws.trail[-1][:2])
                case Compute(None, job):
                    self._broadcast_bytes += self._precision.bytes_down(self._broadcast and 1)
                    self._broadcast = (job, self.events.now)
                    self._set_alarm(self._broadcast, 0)
                    for each in self._linked.values():
                        each.send_job(job)
                case Compute(int(worker), job):
                    self.workers[worker].send_job(job)
                case Cancel(worker, job_id):
                    self.workers[worker].cancel(job_id)
                case Upload(worker, job_id):
                    self.events.add(
                        self.events.now, partial(self.workers[worker].ask_for_sum, job_id)
                    )

    def _sort_sleepers(self) -> None:
        direct = (n for n in self.workers if n.worker not in self._linked and n.power.peak > 0)
        self._sleepers = sorted(direct, key=lambda each: -float(f"{each.power.peak:.12g}"))

    def _set_alarm(self, broadcast: tuple[Job, float], index: int) -> None:
        if index < len(self._sleepers):
            each = self._sleepers[index]
            wake = partial(self._wake, broadcast, index)
            self.events.add(broadcast[1] + 1 / each.power.peak, wake, each.worker)

    def _wake(self, broadcast: tuple[Job, float], index: int) -> None:
        if broadcast is self._broadcast:
            self._sleepers[index].begin(*broadcast)
            self._set_alarm(broadcast, index + 1)

    def _scheduled_end(self, start: float) -> float:
        present = {w: self.workers[w].power for w in self.coordinator.present}
        end = scheduled_end(self._method, present, start)
        return end if end < math.inf else start

    def _plans(self) -> dict[int, FaultPlan]:
        """Server faults reach every worker through `_undergo`, so each then needs a link."""
        experiment = self._experiment
        plans = fault_plans_of(experiment)
        if not self._server_faults:
            return plans
        for fault in self._server_faults:
            for time, begins in (fault.at, True), (fault.end, False):
                self.events.add(time, partial(self._undergo, Change(time, begins, fault), True))
        size, seed = experiment.size, experiment.seed
        plain = partial(FaultPlan, workers=size, seed=seed, link=None, faults=[], chaos=None)
        return {worker: plans.get(worker) or plain(worker=worker) for worker in range(size)}

    def _undergo(self, change: Change, logged: bool = False) -> None:
        if logged:
            self._log(change.time, change.event, "server", change.fault.kind)
        for each in self._linked.values():
            each.apply(change)

    def _lose_unsaved_rounds(self) -> None:
        """A killed server redoes the rounds after its last checkpoint, so here it skips them."""
        now = self.events.now
        if not self._server_faults or now < self._next_checkpoint:
            return
        self._next_checkpoint = now + self._experiment.checkpoint_every
        for kill in self._server_faults:
            if kill.kind == "kill" and now < kill.at < self._next_checkpoint:
                lost = Fault(at=now, worker="server", kind="kill")
                self._undergo(Change(now, True, lost))
                self.events.add(kill.at, partial(self._undergo, Change(kill.at, False, lost)))
