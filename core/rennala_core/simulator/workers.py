"""Simulated workers. They know when each gradient ends, and compute none."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

from rennala_core.coordinator import Coordinator
from rennala_core.coordinator.commands import Command, Job, Stint
from rennala_core.learning.precision import Precision
from rennala_core.learning.trail import Trail
from rennala_core.power.schedule import Power, Work
from rennala_core.seeds import Purpose, rng_for
from rennala_core.simulator.event_queue import EventQueue
from rennala_core.simulator.link import Direction
from rennala_core.spec.faults import Change, Conditions, FaultPlan, Target

Log: TypeAlias = Callable[[float, str, Target, str | None], None]  # time, event, worker, kind


@dataclass(frozen=True)
class World:
    """What the nodes of a cluster share."""

    events: EventQueue
    coordinator: Coordinator
    execute: Callable[[list[Command]], None]
    log: Log
    precision: Precision
    sums: bool
    local: bool
    late: bool


class _Held(NamedTuple):
    """Gradients that are finished, and not sent."""

    job: Job
    first: int
    size: int
    trail: tuple[Stint, ...]


class Node:
    """A worker with an ideal link."""

    def __init__(self, world: World, worker: int, power: Power) -> None:
        self.worker = worker
        self.power = power
        self.computed = self.bytes_sent = self.bytes_received = 0
        self.trail = Trail(0)
        self._world = world
        self._job: Job | None = None
        self._work: Work | None = None
        self._left_over: _Held | None = None  # of the job before, which may yet join late
        self._point: int | None = None  # the round of the last point that it was sent
        self._began = 0.0
        self._done = self._sent = 0

    def send_job(self, job: Job) -> None:
        self._send_point(job)
        self.begin(job, self._world.events.now)

    def begin(self, job: Job, time: float) -> None:
        self._left_over = self._take() if self._world.late else None
        if self.trail.is_full:
            self.trail = Trail(self.trail.life + 1)
        self._job, self._began = job, time
        self._done = self._sent = 0
        self.set_power(self.power)

    def ask_for_sum(self, job: int) -> None:
        held = self._take() if self._job and self._job.id == job else self._left_over
        self._left_over = None
        if held and held.job.id == job:
            self._deliver(held)
        elif self._world.late:
            self._tell(0, None, partial(self._world.coordinator.came_to_nothing, self.worker, job))

    def set_power(self, power: Power) -> None:
        self.power = power
        if self._job:
            self._work = power.begin(self._began)
            self._schedule(self._job, self._work)

    def rounds_in_use(self) -> list[int]:
        """Those at whose points it has taken local steps that are not in the record, or may."""
        return [each.round for each in (*self.trail.stints, self._job) if each]

    def _send_point(self, job: Job) -> int:
        size = self._world.precision.bytes_down(self._point and job.round - self._point)
        self._point = job.round
        self.bytes_received += size
        return size

    def _schedule(self, job: Job, work: Work) -> None:
        if self._done != job.limit:
            self._world.events.add(
                work.finish(self._done + 1), partial(self._finish, work), self.worker
            )

    def _finish(self, work: Work) -> None:
        if work is not self._work or not (job := self._job) or not self._working_on(job):
            return
        self._done += 1
        self.computed += 1
        if self._world.local:
            self.trail.stepped(job.round, job.first, self._done)
        self._schedule(job, work)
        self._report(job)

    def _report(self, job: Job) -> None:
        if self._world.sums:
            end = job.first + self._done
            self._tell(0, job, partial(self._world.coordinator.finished, self.worker, job.id, end))
        elif held := self._take():
            self._deliver(held)

    def _take(self) -> _Held | None:
        if self._job is None or self._done == self._sent:
            return None
        first, size, self._sent = self._job.first + self._sent, self._done - self._sent, self._done
        return _Held(self._job, first, size, self.trail.stints)

    def _deliver(self, held: _Held) -> None:
        (job, first, size, trail), world = held, self._world
        divisible = not world.sums
        event = partial(
            world.coordinator.delivered, self.worker, job.id, first, size, divisible, trail
        )
        self._tell(world.precision.row_bytes * (size if divisible else 1), job, event)

    def _working_on(self, job: Job) -> bool:
        return self._world.coordinator.job_of(self.worker) is job

    def _tell(self, size: int, job: Job | None, event: Callable[[], list[Command]]) -> None:
        self.bytes_sent += size
        self._world.execute(event())


class LinkedNode(Node):
    """A worker behind a link, to which faults happen."""

    def __init__(self, world: World, power: Power, plan: FaultPlan) -> None:
        super().__init__(world, plan.worker, power)
        self._conditions = Conditions(plan.link)
        rng = rng_for(plan.seed, Purpose.JITTER, plan.worker)
        # As on the real connections, a control message never waits behind a tensor.
        self._ways = [Direction(world.events, self._conditions, rng) for _ in range(4)]
        self._down, self._up, self._control_down, self._control_up = self._ways
        self._connected = True
        self._is_orphan = False  # its job is that of a connection that broke
        self._coming: list[Job] = []  # whose points are on their way
        self._changes = plan.changes()
        self._await_change()

    def send_job(self, job: Job) -> None:
        def size() -> int | None:
            if not self._is_current(job.id):
                return None
            self._coming.append(job)
            return self._send_point(job)

        if self._connected:
            self._down.send(size, self._point_arrived)

    def ask_for_sum(self, job: int) -> None:
        def size() -> int | None:
            return 0 if self._world.late or self._is_current(job) else None

        if self._connected:
            self._control_down.send(size, partial(super().ask_for_sum, job))

    def rounds_in_use(self) -> list[int]:
        return super().rounds_in_use() + [job.round for job in self._coming]

    def apply(self, change: Change) -> None:
        world = self._world
        self._conditions.apply(change)
        if self._conditions.has("kill"):
            self._job, self.trail = None, Trail(self.trail.life + 1)
        if self._connected == self._conditions.has("kill", "disconnect"):
            self._connected = not self._connected
            self._left_over = self._point = None
            self._is_orphan = True
            self._coming.clear()
            for way in self._ways:
                way.reset()
            name = "join" if self._connected else "leave"
            world.log(world.events.now, name, self.worker, None)
            event = world.coordinator.joined if self._connected else world.coordinator.left
            world.execute(event(self.worker))
        for way in self._ways:
            way.flow()

    def _point_arrived(self) -> None:
        job, old, was_orphan = self._coming.pop(0), self._job, self._is_orphan
        self._is_orphan = False
        if was_orphan and old and job.is_rest_of(old, self._sent):
            self._job = old._replace(id=job.id)  # the work goes on
            if self._done > self._sent:
                self._report(self._job)
        else:
            self._job = None if was_orphan else old
            self.begin(job, self._world.events.now)

    def _report(self, job: Job) -> None:
        if not self._is_orphan:
            super()._report(job)

    def _await_change(self) -> None:
        if change := next(self._changes, None):
            self._world.events.add(change.time, partial(self._undergo, change))

    def _undergo(self, change: Change) -> None:
        self._world.log(change.time, change.event, self.worker, change.fault.kind)
        self.apply(change)
        self._await_change()

    def _is_current(self, job: int) -> bool:
        current = self._world.coordinator.job_of(self.worker)
        return current is not None and current.id == job

    def _working_on(self, job: Job) -> bool:
        return True  # until it hears otherwise

    def _tell(self, size: int, job: Job | None, event: Callable[[], list[Command]]) -> None:
        def wanted() -> int | None:
            return size if self._world.late or self._job is job else None

        (self._up if size else self._control_up).send(
            wanted, partial(super()._tell, size, job, event)
        )
