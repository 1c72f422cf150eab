"""The worker's state machine, driven in virtual time. No gradient is computed."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from rennala_core import limits
from rennala_core.coordinator import Coordinator
from rennala_core.coordinator.commands import Command, Job, Stint
from rennala_core.learning.precision import Precision
from rennala_core.learning.trail import Trail
from rennala_core.power.schedule import Power, Work
from rennala_core.seeds import Purpose, rng_for
from rennala_core.simulator.event_queue import Action, EventQueue
from rennala_core.simulator.link import Direction, Message
from rennala_core.spec.faults import Change, Conditions, FaultPlan, Target
from rennala_core.worker import commands as do
from rennala_core.worker.state import WorkerState

Log: TypeAlias = Callable[[float, str, Target, str | None], None]  # time, event, worker, kind


@dataclass(frozen=True)
class Context:
    """What the workers of a cluster share."""

    events: EventQueue
    coordinator: Coordinator
    execute: Callable[[list[Command]], None]
    log: Log
    precision: Precision
    sums: bool
    local: bool
    late: bool


@dataclass(eq=False, kw_only=True)
class _TimedJob(do.Progress):
    began: float
    work: Work
    trail: tuple[Stint, ...] | None = None  # as it was when the job was set aside


class IdealWorker:
    """Its messages take no time."""

    def __init__(self, context: Context, worker: int, power: Power) -> None:
        self.worker, self.power = worker, power
        self.computed = self.bytes_sent = self.bytes_received = 0
        self.trail = Trail(0)
        self.state: WorkerState[_TimedJob] = WorkerState(context.late)
        self._context = context
        self._point: int | None = None  # the round of the last point that it was sent

    def send_job(self, job: Job) -> None:
        self._send_point(job)
        self.begin(job, self._context.events.now)

    def begin(self, job: Job, time: float) -> None:
        context, work = self._context, self.power.begin(time)
        most = limits.FRAME_BYTES // (context.precision.point_bytes or 1)
        new = _TimedJob(job=job, sums=context.sums, most_unsent=most, began=time, work=work)
        for command in self.state.point_arrived(new):
            if isinstance(command, do.Stop):
                command.progress.trail = self.trail.stints
            else:
                self.trail = self.trail.for_new_job()
                self._schedule(new)

    def ask_for_sum(self, job: int) -> None:
        self._tell(partial(self.state.asked, job))

    def cancel(self, job: int) -> None:
        self._tell(partial(self.state.cancelled, job))

    def set_power(self, power: Power) -> None:
        self.power = power
        if current := self.state.current:
            current.work = power.begin(current.began)
            self._schedule(current)

    def rounds_in_use(self) -> list[int]:
        """Those at whose points it has taken local steps that are not in the record, or may."""
        job = self.state.current.job if self.state.current else None
        return [each.round for each in (*self.trail.stints, job) if each]

    def _send_point(self, job: Job) -> int:
        size = self._context.precision.bytes_down(self._point and job.round - self._point)
        self._point = job.round
        self.bytes_received += size
        return size

    def _schedule(self, timed: _TimedJob) -> None:
        if timed.wants_more and timed.computed == timed.released:
            finish = partial(self._finish, timed, timed.work)
            self._context.events.add(timed.work.finish(timed.computed + 1), finish, self.worker)

    def _finish(self, timed: _TimedJob, work: Work) -> None:
        if timed is self.state.current and work is timed.work and self._is_up_to_date(timed.job):
            self.state.finished(timed)
            self.computed += 1
            self._release(timed)

    def _release(self, timed: _TimedJob) -> None:
        if timed is self.state.current and timed.computed > timed.released and timed.may_release:
            self.state.released(timed)
            if self._context.local:
                self.trail.stepped(timed.job.round, timed.job.first, timed.released)
            self._schedule(timed)
            self._flow()

    def _is_up_to_date(self, job: Job) -> bool:
        """The cluster tells it of a new round only when it could finish a gradient in that."""
        return self._context.coordinator.job_of(self.worker) is job

    def _tell(self, event: Callable[[], object]) -> None:
        event()
        self._flow()

    def _flow(self) -> None:
        if message := self._next_upload() or self._next_announcement():
            message[1]()

    def _next_upload(self) -> Message | None:
        context = self._context
        match self.state.uplink_free():
            case [do.Deliver(timed, first, count)]:
                trail = self.trail.stints if timed.trail is None else timed.trail
                size = context.precision.row_bytes * (1 if timed.sums else count)
                self.bytes_sent += size
                if timed.computed > timed.released:
                    context.events.add(context.events.now, partial(self._release, timed))
                about = self.worker, timed.job.id, first, count, not timed.sums, trail
                return size, lambda: context.execute(context.coordinator.delivered(*about))
        return None

    def _next_announcement(self) -> Message | None:
        execute, coordinator = self._context.execute, self._context.coordinator
        match self.state.control_free():
            case [do.Announce(job, end)]:
                return 0, lambda: execute(coordinator.announced(self.worker, job, end))
        return None


class LinkedWorker(IdealWorker):
    """A worker behind a link, to which faults happen."""

    def __init__(self, context: Context, power: Power, plan: FaultPlan) -> None:
        super().__init__(context, plan.worker, power)
        self._conditions = Conditions(plan.link)
        rng = rng_for(plan.seed, Purpose.JITTER, plan.worker)
        # As on the real connections, a control message never waits behind a tensor.
        sources = self._next_point, self._next_request, self._next_upload, self._next_announcement
        self._ways = [Direction(context.events, self._conditions, rng, each) for each in sources]
        self._connected = True
        self._unsent_job: Job | None = None  # the server keeps only the newest
        self._requests: deque[Action] = deque()
        self._coming: list[Job] = []  # whose points are on their way
        self._changes = plan.changes()
        self._await_change()

    def send_job(self, job: Job) -> None:
        self._unsent_job = job
        self._flow()

    def rounds_in_use(self) -> list[int]:
        return super().rounds_in_use() + [job.round for job in self._coming]

    def apply(self, change: Change) -> None:
        context = self._context
        self._conditions.apply(change)
        if self._conditions.has("kill"):
            self.state, self.trail = WorkerState(context.late), self.trail.for_new_job(afresh=True)
        if self._connected == self._conditions.has("kill", "disconnect"):
            self._connected = not self._connected
            self._point = self._unsent_job = None
            self.state.connected()
            self._requests.clear()
            self._coming.clear()
            for way in self._ways:
                way.reset()
            name = "join" if self._connected else "leave"
            context.log(context.events.now, name, self.worker, None)
            event = context.coordinator.joined if self._connected else context.coordinator.left
            context.execute(event(self.worker))
        self._flow()

    def _tell(self, event: Callable[[], object]) -> None:
        self._requests.append(partial(super()._tell, event))
        self._flow()

    def _next_point(self) -> Message | None:
        if (job := self._unsent_job) is None:
            return None
        self._unsent_job = None
        self._coming.append(job)
        return self._send_point(job), self._point_arrived

    def _next_request(self) -> Message | None:
        return (0, self._requests.popleft()) if self._requests else None

    def _point_arrived(self) -> None:
        job = self._coming.pop(0)
        self.state.point_coming(job)
        self.begin(job, self._context.events.now)
        self._flow()

    def _await_change(self) -> None:
        if change := next(self._changes, None):
            self._context.events.add(change.time, partial(self._undergo, change))

    def _undergo(self, change: Change) -> None:
        self._context.log(change.time, change.event, self.worker, change.fault.kind)
        self.apply(change)
        self._await_change()

    def _is_up_to_date(self, job: Job) -> bool:
        return True  # until it hears otherwise

    def _flow(self) -> None:
        for way in self._ways:
            way.flow()
