"""Simulated workers. They know when each gradient ends, and compute none."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from rennala_core.coordinator import Coordinator
from rennala_core.coordinator.commands import Command, Job
from rennala_core.power.schedule import Power, Work
from rennala_core.seeds import Purpose, rng_for
from rennala_core.simulator.agenda import Action, Agenda
from rennala_core.simulator.wire import Direction
from rennala_core.spec.faults import Change, Conditions, FaultPlan, Target

Log: TypeAlias = Callable[[float, str, Target, str | None], None]  # time, event, worker, kind


@dataclass(frozen=True)
class World:
    """What the nodes of a cluster share."""

    agenda: Agenda
    coordinator: Coordinator
    execute: Callable[[list[Command]], None]
    log: Log
    sums: bool
    point_bytes: int
    gradient_bytes: int


class Node:
    """A worker with an ideal link."""

    def __init__(self, world: World, worker: int, power: Power) -> None:
        self.worker = worker
        self.power = power
        self._world = world
        self._job: Job | None = None
        self._work: Work | None = None
        self._began = 0.0
        self._done = self._sent = 0

    def send_job(self, job: Job) -> None:
        self.begin(job, self._world.agenda.now)

    def begin(self, job: Job, time: float) -> None:
        self._job, self._began = job, time
        self._done = self._sent = 0
        self.set_power(self.power)

    def ask_for_sum(self, job: int) -> None:
        if self._job and self._job.id == job and self._done > self._sent:
            self._deliver(self._job)

    def set_power(self, power: Power) -> None:
        self.power = power
        if self._job:
            self._work = power.begin(self._began)
            self._schedule(self._job, self._work)

    def _schedule(self, job: Job, work: Work) -> None:
        if self._done != job.limit:
            finish = partial(self._finish, job, work)
            self._world.agenda.add(work.finish(self._done + 1), finish, self.worker)

    def _finish(self, job: Job, work: Work) -> None:
        if work is not self._work or not self._working_on(job):
            return
        self._done += 1
        self._schedule(job, work)
        if self._world.sums:
            end = job.first + self._done
            self._tell(0, job, partial(self._world.coordinator.finished, self.worker, job.id, end))
        else:
            self._deliver(job)

    def _deliver(self, job: Job) -> None:
        first, count, self._sent = job.first + self._sent, self._done - self._sent, self._done
        event = partial(self._world.coordinator.delivered, self.worker, job.id, first, count)
        self._tell(self._world.gradient_bytes, job, event)

    def _working_on(self, job: Job) -> bool:
        return self._world.coordinator.job_of(self.worker) is job

    def _tell(self, size: int, job: Job, event: Callable[[], list[Command]]) -> None:
        self._world.execute(event())


class LinkedNode(Node):
    """A worker behind a link, to which faults happen."""

    def __init__(self, world: World, power: Power, plan: FaultPlan) -> None:
        super().__init__(world, plan.worker, power)
        self._conditions = Conditions(plan.link)
        rng = rng_for(plan.seed, Purpose.JITTER, plan.worker)
        self._down = Direction(world.agenda, self._conditions, rng)
        self._up = Direction(world.agenda, self._conditions, rng)
        self._connected = True
        self._changes = plan.changes()
        self._await_change()

    def send_job(self, job: Job) -> None:
        self._hear(self._world.point_bytes, job.id, partial(super().send_job, job))

    def ask_for_sum(self, job: int) -> None:
        self._hear(0, job, partial(super().ask_for_sum, job))

    def apply(self, change: Change) -> None:
        world = self._world
        self._conditions.apply(change)
        if self._connected == self._conditions.has("kill", "disconnect"):
            self._connected = not self._connected
            self._job = None
            self._down.reset()
            self._up.reset()
            name = "join" if self._connected else "leave"
            world.log(world.agenda.now, name, self.worker, None)
            event = world.coordinator.joined if self._connected else world.coordinator.left
            world.execute(event(self.worker))
        self._down.flow()
        self._up.flow()

    def _await_change(self) -> None:
        if change := next(self._changes, None):
            self._world.agenda.add(change.time, partial(self._undergo, change))

    def _undergo(self, change: Change) -> None:
        self._world.log(change.time, change.event, self.worker, change.fault.kind)
        self.apply(change)
        self._await_change()

    def _hear(self, size: int, job: int, action: Action) -> None:
        def wanted() -> bool:
            current = self._world.coordinator.job_of(self.worker)
            return current is not None and current.id == job

        if self._connected:
            self._down.send(size, action, wanted)

    def _working_on(self, job: Job) -> bool:
        return self._job is job

    def _tell(self, size: int, job: Job, event: Callable[[], list[Command]]) -> None:
        self._up.send(size, partial(super()._tell, size, job, event), lambda: self._job is job)
