"""Drives the worker's state machine in virtual time.

It counts gradients, and computes none. Only an algorithm's results are computed as they fall due.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

from rennala_core.algorithms.coordinator import AlgorithmCoordinator
from rennala_core.algorithms.in_process import InProcess
from rennala_core.arrays import Array
from rennala_core.codecs.base import Codec
from rennala_core.codecs.deltas import DeltaHistory
from rennala_core.coordinator import Coordinator
from rennala_core.coordinator.commands import Command, Job, Speculation, Upload, is_divisible
from rennala_core.coordinator.job_args import ArgsEncoder
from rennala_core.coordinator.overlap import RoundPlans
from rennala_core.coordinator.speculation import Speculator
from rennala_core.network.planner import LinkPlanner
from rennala_core.power.schedule import Power, Work
from rennala_core.simulator.event_queue import EventQueue
from rennala_core.simulator.link import Bottleneck
from rennala_core.simulator.spending import Spending
from rennala_core.spec.exchange import Exchange
from rennala_core.spec.faults import Fault, Target
from rennala_core.spec.links import Way
from rennala_core.worker import commands as do
from rennala_core.worker.state import WorkerState

# Logs an event. It takes the time, the event's name, the worker or "server", and any fault.
Log: TypeAlias = Callable[[float, str, Target, Fault | None], None]


@dataclass(frozen=True, kw_only=True)
class Context:
    """The simulated server and the run's settings, which are the same for all its workers."""

    events: EventQueue
    coordinator: Coordinator
    execute: Callable[[list[Command]], None]  # carries out the coordinator's commands
    log: Log
    planner: LinkPlanner
    plans: RoundPlans | None  # under overlap
    speculator: Speculator | None
    port: dict[Way, Bottleneck]  # the server's bandwidth
    exchange: Exchange
    codec: Codec
    deltas: DeltaHistory[None]
    own_point: int | None  # the round of the point that a new process has without being sent it
    sums: bool  # workers keep a sum until the server asks for it, and send no single gradients
    may_sum: bool  # a worker may switch to a sum if its link cannot keep up with single gradients
    spending: Spending
    algorithm: InProcess | None  # computes its results, since the next event depends on them


@dataclass(eq=False, kw_only=True)
class TimedJob(do.Progress):
    """A job at a simulated worker."""

    work: Work  # says when each of the job's gradients ends
    answers: deque[Array] = field(default_factory=deque)  # an algorithm's unsent results, as bytes
    is_answered: bool = False  # the result that is under way has been computed


def point_of(job: Job) -> int:
    """Names a job's point: by its round, or under an algorithm by the job itself."""
    return job.id if job.args else job.round


class IdealWorker:
    """A simulated worker whose messages take no time."""

    def __init__(self, context: Context, worker: int, power: Power) -> None:
        self.worker = worker
        self.power = power
        self.state: WorkerState[TimedJob] = WorkerState(context.exchange)
        self._context = context
        self._events = context.events
        self._computed = 0
        self._bytes_sent = 0
        self._bytes_received = 0
        self._held = context.own_point  # names the last point that it has received
        self._encoder = ArgsEncoder()
        self._finishing: int | None = None  # the event that ends the gradient under way

    # The simulated server calls these.

    def send_job(self, job: Job, speculation: Speculation | None = None) -> None:
        size = self._point_bytes(job, self._held)
        self._bytes_received += size
        self._context.spending.count_bytes(size)
        self._held = point_of(job)
        self.begin(job, self._events.now, speculation)

    def begin(self, job: Job, time: float, speculation: Speculation | None = None) -> None:
        """Starts a job whose point arrived at `time`, which may lie in the past."""
        context = self._context
        new = TimedJob(
            job=job,
            began=time,
            sums=context.sums,
            may_sum=context.may_sum,
            speculation=speculation,
            codec=context.codec,
            work=self.power.begin(time, job.cost_key),
        )
        self._obey(self.state.point_arrived(new))

    def begin_common(self, job: Job, time: float) -> None:
        """Starts a job that went to all the ideal workers, whose bytes are counted for them all."""
        self._held = job.round if job.args is None else None
        self.begin(job, time)

    def ask_for_sum(self, request: Upload) -> None:
        self._tell(partial(self.state.asked, request.job, request.recorded))

    def cancel(self, job: int) -> None:
        self._tell(partial(self._cancelled, job))

    def _cancelled(self, job: int) -> None:
        self.state.cancelled(job)
        self._rest_without_job()

    def _rest_without_job(self) -> None:
        if self.state.current is None:
            self._context.spending.rests(self.worker)

    def set_power(self, power: Power) -> None:
        self.power = power
        if current := self.state.current:
            current.work = power.begin(current.began, current.job.cost_key)
            self._compute_next(current)

    def totals(self) -> tuple[int, int, int]:
        """Returns the worker's gradients computed, bytes sent and bytes received."""
        return self._computed, self._bytes_sent, self._bytes_received

    def rounds_in_use(self) -> list[int]:
        """Returns the rounds at whose points it has unrecorded local steps, or may take some."""
        rounds = [each.round for each in self.state.step_log.segments]
        if current := self.state.current:
            rounds.append(current.at.round)  # the point now in use, which moves under overlap
            if current.next_point:
                rounds.append(current.next_point.job.round)  # arrived, and not yet in use
        return rounds

    # Computing

    def _obey(self, commands: list[do.Command[TimedJob]]) -> None:
        """Carries out the commands about time. Those about tensors mean nothing here."""
        for command in commands:
            if isinstance(command, do.Begin):
                self._context.spending.began(self.worker)
                self.state.started(command.progress)
                self._compute_next(command.progress)
            elif isinstance(command, do.RetryRelease):
                self._events.add(self._events.now, partial(self._release, command.progress))
            elif isinstance(command, do.WakeAt):
                self._events.add(command.time, partial(self._wake, command.time))

    def _compute_next(self, timed: TimedJob) -> None:
        """Schedules the end of the job's next gradient, unless the last still waits for release."""
        if timed.wants_more and timed.computed == timed.released:
            self.state.before_gradient(timed)
            finish = partial(self._finish, timed, timed.work)
            time = timed.work.finish(timed.computed + timed.extra + 1)
            self._events.forget(self._finishing)
            self._finishing = self._events.add(time, finish, priority=self.worker)

    def _finish(self, timed: TimedJob, work: Work) -> None:
        """Ends a gradient, unless its job was stopped or the power has changed since it began."""
        if timed is self.state.current and work is timed.work and self._is_up_to_date(timed.job):
            if self._context.algorithm and self._takes_longer(timed, self._context.algorithm):
                return
            self.state.finished(timed)
            self._computed += 1
            self._release(timed)

    def _takes_longer(self, timed: TimedJob, algorithm: InProcess) -> bool:
        """Computes a result when its first gradient ends. Returns whether it needs more of them."""
        if timed.is_answered:
            timed.is_answered = False
            self._computed += algorithm.read(timed.answers[-1]).gradients - 1
            return False
        data = algorithm.answer(self.worker, timed.job, timed.job.first + timed.computed)
        timed.answers.append(data)
        if extra := algorithm.read(data).gradients - 1:
            timed.is_answered = True
            timed.extra += extra
            self._compute_next(timed)
        return timed.is_answered

    def _release(self, timed: TimedJob) -> None:
        """Lets a finished gradient count and begins the next, unless the link's queue is full."""
        if timed is self.state.current and timed.computed > timed.released and timed.may_release:
            self.state.released(timed, self._events.now)
            if not timed.wants_more:
                self._context.spending.rests(self.worker)
            self._compute_next(timed)
            self._flow()

    def _wake(self, time: float) -> None:
        self.state.woke(time)
        self._flow()

    def _is_up_to_date(self, job: Job) -> bool:
        """Whether this is still the worker's job, according to the coordinator.

        An ideal worker is told of a new round only once it could finish a gradient in that round.
        Until then its state machine may hold an old job.
        """
        current = self._context.coordinator.job_of(self.worker)
        return current is not None and current.id == job.id

    # Sending and receiving

    def _point_bytes(self, job: Job, held: int | None) -> int:
        """Returns the bytes of the job's point, for a worker that holds the point `held`."""
        if job.args:
            return len(self._encoder.encode(job.id, job.args, held)[1])
        return self._context.deltas.bytes_for(None if held is None else job.round - held)

    def _tell(self, event: Callable[[], object]) -> None:
        """Brings a control message to the state machine."""
        event()
        self._flow()

    def _flow(self) -> None:
        """Sends what the state machine has for the server."""
        if deliver := self._take_upload():
            size, arrive = self._upload(deliver)
            self._bytes_sent += size
            self._context.spending.count_bytes(size)
            arrive()
        elif announce := self._take_announcement():
            self._announcement_arrived(announce)

    def _take_upload(self) -> do.Deliver[TimedJob] | None:
        commands = self.state.uplink_free()
        if not commands or not isinstance(deliver := commands[0], do.Deliver):
            return None
        self._obey(commands)
        return deliver

    def _take_announcement(self) -> do.Announce | None:
        commands = self.state.control_free(self._events.now)
        if not commands or not isinstance(announce := commands[0], do.Announce):
            return None
        self._obey(commands)
        return announce

    def _upload(self, deliver: do.Deliver[TimedJob]) -> tuple[int, Callable[[], None]]:
        """Returns an upload's bytes, and what to do when it arrives."""
        timed = deliver.progress
        if not timed.answers:
            return deliver.bytes, partial(self._upload_arrived, deliver, deliver.bytes)
        data = timed.answers.popleft()
        return len(data), partial(self._result_arrived, deliver, data)

    def _result_arrived(self, deliver: do.Deliver[TimedJob], data: Array) -> None:
        context, coordinator = self._context, self._context.coordinator
        assert context.algorithm and isinstance(coordinator, AlgorithmCoordinator)
        answer = context.algorithm.read(data)
        self._count_delivery(deliver, answer.gradients)
        context.execute(
            coordinator.answered(self.worker, deliver.job, deliver.first, answer, deliver.seconds)
        )

    def _count_delivery(self, deliver: do.Deliver[TimedJob], gradients: int) -> None:
        if self._context.coordinator.wants(self.worker, deliver.job, deliver.first):
            self._context.spending.deliveries.delivered(self.worker, gradients, deliver.seconds)

    def _upload_arrived(self, deliver: do.Deliver[TimedJob], size: int) -> None:
        """Does what the server does with an upload."""
        context = self._context
        worker = self.worker
        timed, job, first, count, rows, segments, _ = deliver
        self._count_delivery(deliver, count)
        if context.plans:
            context.plans.upload_arrived(worker, size)
        if context.speculator and context.coordinator.wants(worker, job, first):
            context.speculator.delivered(worker, first + count, timed.began, self._events.now)
        divisible = is_divisible(rows, count, sums_wanted=context.sums)
        context.execute(
            context.coordinator.delivered(worker, job, first, count, divisible, segments)
        )

    def _announcement_arrived(self, announce: do.Announce) -> None:
        commands = self._context.coordinator.announced(self.worker, announce.job, announce.end)
        self._context.execute(commands)
