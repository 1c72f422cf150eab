"""Checking what arrives from workers, before the coordinator hears of it."""

import asyncio
import logging
import math
from dataclasses import dataclass, field

import numpy as np

from rennala_core.arrays import Array
from rennala_core.coordinator import Coordinator
from rennala_core.coordinator.commands import Draws, Job
from rennala_core.folder.records import Event
from rennala_core.learning.precision import Precision
from rennala_proto import rennala_pb2 as pb
from rennala_proto.deliveries import delivery_of, trail_in
from rennala_proto.framing import TYPES, ProtocolError
from rennala_proto.options import CHUNK_BYTES
from rennala_proto.shared import Unshared
from rennala_server.members.accounts import Accounts
from rennala_server.members.session import Session
from rennala_server.rounds.command_executor import HEAVY, Execute
from rennala_server.run.outcome import Outcome
from rennala_server.run.recorder import Recorder
from rennala_server.run.round_timer import RoundTimer

log = logging.getLogger("rennala")


@dataclass
class DeliveryReceiver:
    run_id: str
    local: bool
    sums: bool
    precision: Precision
    coordinator: Coordinator
    execute: Execute
    timer: RoundTimer
    accounts: Accounts
    recorder: Recorder
    outcome: Outcome
    _last_error: str = field(default="", init=False)

    def announced(self, session: Session, announce: pb.Announce) -> None:
        if not announce.end:
            self._came_to_nothing(session, announce.job)
        elif self._is_live(session):
            self.execute(self.coordinator.finished(session.worker, announce.job, announce.end))

    def wants(self, session: Session, header: pb.Header) -> bool:
        """Whether to set memory aside for the gradients that this header announces."""
        if not header.HasField("gradients"):
            raise ProtocolError("a worker's tensors must be gradients")
        if header.HasField("shared") and not session.shares:
            raise ProtocolError("this connection does not share memory")
        gradients = header.gradients
        session.received(gradients.job)
        self.accounts.note_effort(session, gradients.effort)
        if (job := self._job_for(session, gradients)) is None:
            return False
        if flaw := self._flaw_in(header, job) or self._flaw_in_trail(session, gradients):
            self._refuse(session, job.id, 1, f"a gradient was refused: {flaw}")
        return not flaw

    def passed(self, session: Session, header: pb.Header, skipped: bool) -> None:
        self.accounts.note_upload(session.worker, header.gradients.released)
        if skipped:
            self._came_to_nothing(session)

    async def take(self, session: Session, header: pb.Header, rows: Array) -> None:
        """A tensor has arrived whole, or a handle to one, or a failure in its place."""
        if header.HasField("failure"):
            return self._refuse(session, header.failure.job, 1, header.failure.error)
        worker, gradients, count = session.worker, header.gradients, header.gradients.count
        if header.HasField("shared"):
            self.accounts.totals[worker]["bytes_sent"] += self.precision.row_bytes
            rows = np.empty((1, self.precision.wire_size), self.precision.wire_type)
        if self.precision.point_bytes > HEAVY:
            is_finite = await asyncio.to_thread(self._fetch_and_check, session, header, rows)
        else:
            is_finite = self._fetch_and_check(session, header, rows)
        if (job := self._job_for(session, gradients)) is None:
            return self._came_to_nothing(session)
        if not is_finite:
            error = "a gradient was refused: it is not finite"
            self._refuse(session, job.id, count, error, not_finite=True)
            return self._came_to_nothing(session)
        if job is self.coordinator.job_of(worker):
            self.timer.arrived(worker, gradients)
        self.accounts.pending[worker] += count
        delivery, first = delivery_of(gradients, rows), gradients.first
        divisible, trail = not self.sums and len(rows) == count, delivery.trail
        commands = self.coordinator.delivered(worker, job.id, first, count, divisible, trail)
        return self.execute(commands, delivery)

    def _fetch_and_check(self, session: Session, header: pb.Header, rows: Array) -> bool:
        """Whether the rows are finite. Shared ones are copied first, and the copy is checked."""
        if header.HasField("shared"):
            try:
                session.reader.copy(header.shared, rows)
            except Unshared as error:
                raise ProtocolError(f"its shared memory cannot be read: {error}") from None
        return self.precision.is_finite(rows)

    def _came_to_nothing(self, session: Session, spent: int | None = None) -> None:
        if self._is_live(session):
            self.execute(self.coordinator.came_to_nothing(session.worker, spent))

    def _is_live(self, session: Session) -> bool:
        return session.is_live and not self.outcome.ending

    def _job_for(self, session: Session, gradients: pb.Gradients) -> Job | None:
        """None, if they come too late or twice. They are then counted as dropped."""
        worker = session.worker
        job = self.coordinator.wants(worker, gradients.job, gradients.first)
        if job and self._is_live(session):
            return job
        self.accounts.dropped[worker] += gradients.count
        return None

    def _flaw_in(self, header: pb.Header, job: Job) -> str | None:
        gradients, shape, precision = header.gradients, header.shape, self.precision
        if gradients.run != self.run_id:
            return f"it is for run {gradients.run[:40]!r}, and this is run {self.run_id!r}"
        if gradients.round != job.round:
            return f"it is for round {gradients.round}, and its job is for round {job.round}"
        if shape.type != (expected := TYPES[precision.wire_type]):
            sent, right = (pb.Shape.Type.Name(code).lower() for code in (shape.type, expected))
            return f"its type is {sent}, and the run's is {right}"
        if shape.size != precision.wire_size:
            return f"its size is {shape.size:,}, and the model's is {precision.wire_size:,}"
        end = gradients.first + gradients.count
        if not gradients.count or end > job.first + (job.limit or 2**31):
            return f"it counts {gradients.count:,} gradients, which its job does not allow"
        if shape.rows > 1 and (
            shape.rows != gradients.count or shape.rows * precision.row_bytes > CHUNK_BYTES
        ):
            return f"its {shape.rows:,} rows do not match its count, or fill more than a frame"
        if len(gradients.tallies) not in (0, shape.rows) or not all(
            0 <= tally.count < math.inf for tally in gradients.tallies
        ):
            return "its losses do not match its rows, or a count is negative or not finite"
        return None

    def _flaw_in_trail(self, session: Session, gradients: pb.Gradients) -> str | None:
        if not self.local and not gradients.trail:
            return None
        draws = Draws(session.worker, gradients.round, gradients.first, gradients.count)
        sound = draws._replace(trail=trail_in(gradients)).has_sound_trail(self.local)
        return None if sound else "its list of local steps does not fit it"

    def _refuse(
        self, session: Session, job: int, count: int, error: str, not_finite: bool = False
    ) -> None:
        worker = session.worker
        current = self.coordinator.job_of(worker)
        if self._is_live(session) and current and current.id == job:
            if error != self._last_error:
                log.warning("worker %d, round %d: %s", worker, current.round, error)
            session.last_error = self._last_error = error
            self.recorder.event(Event(self.timer.clock.now(), "refused", worker, reason=error))
            self.execute(self.coordinator.failed(worker, job, count, not_finite))
