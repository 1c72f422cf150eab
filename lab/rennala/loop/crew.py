"""The workers as the script's process knows them: who is there, how fast, and with which job."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from rennala.console import log
from rennala.loop.server_link import Connection, Disconnected, Received, ServerLink
from rennala.loop.step_record import StepRecord
from rennala_core.arrays import Array
from rennala_core.loop.audit import Sample
from rennala_core.loop.dealing import Estimate, Share, Speed
from rennala_core.loop.messages import Answer, Introduce, Introduction, Order, shapes_of
from rennala_core.loop.packing import packed, unpack
from rennala_core.loop.passes import Passes
from rennala_core.loop.state import ScriptState, WorkerCopy
from rennala_proto import rennala_pb2 as pb
from rennala_proto.parcels import Flat, unwrap, wrap
from rennala_proto.shared import Reader, Unshared

_MOST_FAILURES = 3  # in a row, after which a worker is given no more jobs
_ROOM_IN_AN_ANSWER = 1 << 30  # bytes, beside the dense gradients


@dataclass(eq=False)
class Helper:
    """One worker, from when it joins until it leaves."""

    rank: int
    shares_memory: bool
    reader: Reader = field(default_factory=Reader)
    copy: WorkerCopy | None = None  # known once it has introduced itself
    device: str = ""
    cuts_pieces: bool = False
    job: "Job | None" = None  # that it has yet to answer
    per_piece: Estimate = field(default_factory=Estimate)
    overhead: Estimate = field(default_factory=Estimate)
    answers: int = 0
    answered_at: float = 0.0
    failures: int = 0  # in a row
    refusal: str | None = None  # why it is given no more jobs

    @property
    def speed(self) -> Speed:
        return Speed(self.per_piece.value, self.overhead.value)


@dataclass(eq=False, kw_only=True)
class Job:
    helper: Helper
    began: float  # on the monotonic clock
    step: int = 0  # 0 for an introduction
    pieces: int = 1
    share: Share | None = None  # None if the job only measures and audits the worker
    is_second_attempt: bool = False
    point: Flat | None = None  # held until the worker has answered, since it may be reading it
    expected: Sample | None = None  # if the job is audited
    tolerance: float = 0.0
    ticket: int = 0


class Outcome(NamedTuple):
    """How a job ended. With neither an answer nor an error, it was cancelled or its worker left."""

    job: Job
    answer: Answer | None = None
    flat: Array | None = None
    error: str = ""
    seconds: float = 0.0  # that the worker spent on its answer


class Crew:
    """Sends jobs through the server, and turns the server's messages into outcomes.

    Each worker has at most one job. A worker that does not answer stays busy and is dealt nothing,
    so there is no timeout after which it counts as dead. `check_launcher` raises if the script
    cannot go on because no server will come.
    """

    def __init__(
        self,
        passes: Passes,
        state: ScriptState,
        link: ServerLink,
        record: StepRecord,
        check_launcher: Callable[[], None],
    ) -> None:
        self.helpers: dict[int, Helper] = {}
        self.last_known: dict[int, Helper] = {}  # also of the workers that have left
        self.server: Connection | None = None
        self.epoch: float | None = None
        self.stopped: str | None = None  # set when an operator has stopped the run
        self._passes = passes
        self._link = link
        self._record = record
        self._check_launcher = check_launcher
        self._tickets = count(1)
        self._state = state

    def start_clock(self) -> None:
        self.epoch = time.monotonic() - self._record.earlier_seconds
        if self.server:
            self.server.send(pb.FromScript(epoch=self.epoch))

    def idle(self, step: int) -> list[Helper]:
        """Returns the workers that can take a job. An earlier step's second attempt is replaced."""
        return [
            helper
            for helper in self.helpers.values()
            if helper.copy and not helper.refusal
            if helper.job is None or (helper.job.is_second_attempt and helper.job.step != step)
        ]

    def send(self, job: Job, order: Order | Introduce, point: Flat) -> None:
        assert self.server is not None, "there are no helpers without a server"
        helper = job.helper
        helper.job = job
        job.ticket = next(self._tickets)
        job.point = point
        message = pb.ScriptJob(
            worker=helper.rank,
            ticket=job.ticket,
            pieces=job.pieces,
            largest_answer=len(point.data) + _ROOM_IN_AN_ANSWER,
        )
        parcel = wrap(packed(order), point, shared=helper.shares_memory)
        self.server.send(pb.FromScript(job=message), parcel)

    def outcomes(self, timeout: float) -> Iterator[Outcome]:
        """Waits up to `timeout` seconds for a message, and handles all that have come."""
        while (event := self._link.next_event(timeout)) is not None:
            timeout = 0.0
            if isinstance(event, Connection):
                self._connected(event)
            elif isinstance(event, Disconnected):
                event.connection.close()
                self.server = None
                for rank in list(self.helpers):
                    yield from self._left(rank)
            else:
                yield from self._handle(event)
        if self.server is None:
            self._check_launcher()
        elif self.epoch is not None:
            for helper in self.helpers.values():
                if not (helper.copy or helper.job or helper.refusal):
                    job = Job(helper=helper, began=time.monotonic())
                    self.send(job, Introduce(), Flat(np.empty(0, np.uint8)))

    def wait_for_server(self, timeout: float) -> None:
        """Follows only which server there is. For the end of the run, when no job matters."""
        event = self._link.next_event(timeout)
        if isinstance(event, Connection):
            self._connected(event)
        elif isinstance(event, Disconnected):
            self.server = None

    def _connected(self, server: Connection) -> None:
        self.server = server
        self._record.server_restarted()
        if self.epoch is not None:
            server.send(pb.FromScript(epoch=self.epoch))

    def _handle(self, received: Received) -> Iterator[Outcome]:
        message = received.message
        match message.WhichOneof("kind"):
            case "joined":
                helper = Helper(message.joined.worker, message.joined.shares)
                self.helpers[helper.rank] = self.last_known[helper.rank] = helper
            case "left":
                yield from self._left(message.left)
            case "answered" if job := self._take_job(message.answered.ticket):
                yield self._answered(job, received)
            case "unanswered" if job := self._take_job(message.unanswered.ticket):
                yield self._failed(job, message.unanswered.error)
            case "saved":
                self._record.saved(message.saved)
            case "stopped":
                self.stopped = message.stopped

    def _left(self, rank: int) -> Iterator[Outcome]:
        if (helper := self.helpers.pop(rank, None)) and (job := helper.job):
            helper.job = None
            yield Outcome(job)

    def _take_job(self, ticket: int) -> Job | None:
        """Returns None for a job that has been replaced."""
        for helper in self.helpers.values():
            if (job := helper.job) and job.ticket == ticket:
                helper.job = None
                return job
        return None

    def _answered(self, job: Job, received: Received) -> Outcome:
        helper = job.helper
        try:
            parcel = unwrap(received.payload, helper.reader)
        except Unshared:  # as a rule, the worker has died since
            helper.shares_memory = False
            return Outcome(job)
        answer = unpack(parcel.message, self._passes.device)
        helper.failures = 0
        if isinstance(answer, Introduction):
            self._introduce(helper, answer)
            return Outcome(job)
        assert helper.copy is not None
        helper.copy.job_answered()
        helper.copy.forget(answer.newly_written)
        # A throttled worker holds its gradients beyond the time for which it is busy.
        held = max(0.0, received.message.answered.seconds - answer.busy_seconds)
        computing = answer.pass_seconds + held
        helper.per_piece.add(computing / job.pieces)
        helper.overhead.add(max(0.0, received.time - job.began - computing - answer.sample_seconds))
        helper.answers += 1
        helper.answered_at = received.time
        return Outcome(job, answer, parcel.flat, seconds=received.message.answered.seconds)

    def _introduce(self, helper: Helper, introduction: Introduction) -> None:
        ours = shapes_of(self._passes.module)
        if odd := [each for each in ours if each not in introduction.shapes]:
            self._refuse(helper, f"its module lacks the parameter {odd[0]}")
        elif introduction.shapes != ours:
            self._refuse(helper, "its module has more parameters, or has them in another order")
        helper.device = introduction.device
        helper.cuts_pieces = introduction.cuts_pieces
        helper.copy = self._state.copy_at_worker(introduction.signatures)

    def _failed(self, job: Job, error: str) -> Outcome:
        helper = job.helper
        if error:
            helper.shares_memory = helper.shares_memory and "Unshared" not in error
            helper.failures += 1
            if helper.failures >= _MOST_FAILURES:
                self._refuse(
                    helper, f"it failed {_MOST_FAILURES} times in a row:\n{_with_advice(error)}"
                )
        return Outcome(job, error=error)

    def _refuse(self, helper: Helper, reason: str) -> None:
        helper.refusal = reason
        log.warning("warning: worker %d is given no more work, because %s", helper.rank, reason)


def _with_advice(error: str) -> str:
    if "out of memory" in error.lower() or "MemoryError" in error:
        return f"{error}\nTo compute smaller pieces, give `rennala launch` --micro-batch."
    if "NameError" in error:
        advice = "A worker runs the script only as far as distribute() or its call to train"
        return f"{error}\n{advice}; define it above."
    return error
