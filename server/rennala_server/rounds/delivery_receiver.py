"""Checks each upload from a worker, and passes the sound ones to the coordinator."""

import asyncio
import logging
import math

import numpy as np

from rennala_core.arrays import Array
from rennala_core.codecs.sparse import Malformed
from rennala_core.coordinator.commands import Draws, Job, is_divisible
from rennala_proto import rennala_pb2 as pb
from rennala_proto.deliveries import delivery_of, segments_in
from rennala_proto.framing import TYPES, ProtocolError
from rennala_proto.options import CHUNK_BYTES
from rennala_proto.shared import Unshared
from rennala_server.members import Members
from rennala_server.members.session import Session
from rennala_server.rounds.command_executor import HEAVY, CommandExecutor
from rennala_server.run import Run

log = logging.getLogger("rennala")

NOT_FINITE = "it is not finite"


class DeliveryReceiver:
    """Follows an upload through three calls.

    `wants` checks the header, before any memory is set aside. `passed` is called when the last byte
    has come, even if the upload was skipped. `take` checks the numbers of a wanted upload, and
    delivers it. An upload with a flaw counts as a failure of its job. One that breaks the protocol
    raises `ProtocolError`, which ends the session.
    """

    def __init__(self, run: Run, members: Members, executor: CommandExecutor) -> None:
        self._run = run
        self._coordinator = run.coordinator
        self._codec = run.learner.codec
        self._accounts = members.accounts
        self._execute = executor.execute
        self._dispatcher = executor.dispatcher
        self._local = run.experiment.exchange.has_local_steps
        self._last_error = ""

    def announced(self, session: Session, announce: pb.Announce) -> None:
        """Tells the coordinator how many gradients a worker's sum now holds."""
        if self._is_live(session):
            self._execute(self._coordinator.announced(session.worker, announce.job, announce.end))

    def point_arrived(self, session: Session, round: int) -> None:
        """Notes that the worker has confirmed a point. Under overlap, that times its link."""
        if self._run.plans:
            self._run.plans.point_arrived(session.worker, round)

    def wants(self, session: Session, header: pb.Header) -> bool:
        """Whether to set memory aside for the gradients that this header announces."""
        if header.HasField("bandwidth_probe"):
            return False
        if not header.HasField("gradients"):
            raise ProtocolError("a worker's tensors must be gradients")
        if header.HasField("shared") and not session.shares:
            raise ProtocolError("this connection does not share memory")
        gradients = header.gradients
        self._confirm(session, gradients)
        self._accounts.note_effort(session, gradients.effort)
        if (job := self._job_for(session, gradients)) is None:
            return False
        if flaw := self._flaw_in(header, job) or self._flaw_in_segments(session, gradients):
            self._refuse(session, job.id, count=1, error=f"a gradient was refused: {flaw}")
        return not flaw

    def passed(self, session: Session, header: pb.Header, skipped: bool) -> None:
        """Times an upload whose last byte has come. `skipped` says that its bytes were not kept."""
        if header.HasField("bandwidth_probe"):
            session.link_measured()
            return
        if self._run.plans:  # under overlap, plans are made from the times of transfers
            self._run.plans.upload_arrived(session.worker, header.shape.size)
        self._accounts.note_upload(session.worker, header.gradients.released)
        if skipped:
            self._came_to_nothing(session)

    async def take(self, session: Session, header: pb.Header, rows: Array) -> None:
        """Takes a whole tensor, a handle to one in shared memory, or a report of a failure."""
        if header.HasField("failure"):
            return self._refuse(session, header.failure.job, count=1, error=header.failure.error)
        worker = session.worker
        gradients = header.gradients
        count = header.gradients.count
        if header.HasField("shared"):
            self._accounts.count_sent(worker, self._codec.row_bytes)
            rows = np.empty((1, self._codec.wire_size), self._codec.wire_type)
        if self._codec.point_bytes > HEAVY:
            flaw = await asyncio.to_thread(self._fetch_and_check, session, header, rows)
        else:
            flaw = self._fetch_and_check(session, header, rows)
        # The round may have ended since the header was checked.
        if (job := self._job_for(session, gradients)) is None:
            return self._came_to_nothing(session)
        if flaw:
            error = f"a gradient was refused: {flaw}"
            self._refuse(session, job.id, count, error, not_finite=flaw is NOT_FINITE)
            return self._came_to_nothing(session)
        if job is self._coordinator.job_of(worker):  # and not an older job, with late steps
            self._run.timer.arrived(worker, gradients)
            self._dispatcher.delivered(worker, gradients)
        self._accounts.count_delivered(worker, count, gradients.seconds)
        delivery = delivery_of(gradients, rows)
        first = gradients.first
        # A round may use only some of a delivery's gradients if they came as separate rows.
        divisible = is_divisible(len(rows), count, sums_wanted=self._run.learner.wants_sums)
        segments = segments_in(gradients)
        commands = self._coordinator.delivered(worker, job.id, first, count, divisible, segments)
        return self._execute(commands, delivery)

    def _confirm(self, session: Session, gradients: pb.Gradients) -> None:
        """Gradients for a job show that the job's point has arrived."""
        session.points.confirmed(gradients.job, gradients.round)

    def _fetch_and_check(self, session: Session, header: pb.Header, rows: Array) -> str | None:
        """Returns what is wrong with the rows, or None.

        Rows in shared memory are first copied into `rows`. The copy is checked, so that the worker
        cannot change them afterwards.
        """
        if header.HasField("shared"):
            try:
                session.reader.copy(header.shared, rows)
            except Unshared as error:
                raise ProtocolError(f"its shared memory cannot be read: {error}") from None
        try:
            return None if self._codec.is_finite(rows) else NOT_FINITE
        except Malformed as error:
            return str(error)

    def _came_to_nothing(self, session: Session) -> None:
        """Tells the coordinator that an upload, which it may be waiting for, was of no use."""
        if self._is_live(session):
            self._execute(self._coordinator.came_to_nothing(session.worker))

    def _is_live(self, session: Session) -> bool:
        return session.is_live and not self._run.outcome.ending

    def _job_for(self, session: Session, gradients: pb.Gradients) -> Job | None:
        """Returns the job that still wants these gradients.

        If their round is over or they have come before, this counts them as dropped and returns
        None.
        """
        worker = session.worker
        job = self._coordinator.wants(worker, gradients.job, gradients.first)
        if job and self._is_live(session):
            return job
        self._accounts.count_dropped(worker, gradients.count)
        return None

    def _flaw_in(self, header: pb.Header, job: Job) -> str | None:
        """Returns why the header does not fit the run, the model or its job, or None if it fits."""
        gradients = header.gradients
        shape = header.shape
        codec = self._codec
        if gradients.run != (run := self._run.summary.id):
            return f"it is for run {gradients.run[:40]!r}, and this is run {run!r}"
        # Under overlap, where a job has a plan, the job lasts across rounds.
        if gradients.round > job.round or (gradients.round < job.round and not job.plan):
            return f"it is for round {gradients.round}, and its job is for round {job.round}"
        if shape.type != (expected := TYPES[codec.wire_type]):
            sent, right = (pb.Shape.Type.Name(code).lower() for code in (shape.type, expected))
            return f"its type is {sent}, and the run's is {right}"
        if not codec.fits(shape.size):
            return f"its size is {shape.size:,}, and the model's is {codec.wire_size:,}"
        end = gradients.first + gradients.count
        if not gradients.count or end > job.first + (job.limit or 2**31):
            return f"it counts {gradients.count:,} gradients, which its job does not allow"
        if shape.rows > 1 and (
            shape.rows != gradients.count or shape.rows * codec.row_bytes > CHUNK_BYTES
        ):
            return f"its {shape.rows:,} rows do not match its count, or fill more than a frame"
        if len(gradients.row_stats) not in (0, shape.rows) or not all(
            0 <= stats.count < math.inf for stats in gradients.row_stats
        ):
            return "its losses do not match its rows, or a count is negative or not finite"
        return None

    def _flaw_in_segments(self, session: Session, gradients: pb.Gradients) -> str | None:
        """Returns why the upload's log of local steps does not fit it, or None if it fits."""
        if not self._local and not gradients.segments:
            return None
        draws = Draws(session.worker, gradients.round, gradients.first, gradients.count)
        sound = draws._replace(segments=segments_in(gradients)).has_sound_segments(
            self._local, bool(self._run.plans)
        )
        return None if sound else "its list of local steps does not fit it"

    def _refuse(
        self, session: Session, job: int, count: int, error: str, *, not_finite: bool = False
    ) -> None:
        """Records that `count` gradients of a job have failed, unless the job is over anyway."""
        worker = session.worker
        current = self._coordinator.job_of(worker)
        if self._is_live(session) and current and current.id == job:
            if error != self._last_error:
                log.warning("worker %d, round %d: %s", worker, current.round, error)
            self._last_error = error
            session.failed(error)
            self._run.log("refused", worker, reason=error)
            self._run.learner.streams.failed(worker)
            self._execute(self._coordinator.failed(worker, job, count, not_finite))
