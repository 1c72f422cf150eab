"""Passes jobs from a script's process to the workers, and passes their answers back.

The script's process decides who computes what (`core/loop/dealing.py`), so a server that is killed
takes no decision with it. The router never looks inside a job or an answer.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import cast

from rennala_core.arrays import Array
from rennala_core.folder.summary import Status
from rennala_proto import rennala_pb2 as pb
from rennala_proto.framing import Outgoing, ProtocolError
from rennala_proto.parcels import shared_bytes
from rennala_proto.script_socket import Buffer, framed, read_from_script
from rennala_server.members import Members
from rennala_server.members.session import Session
from rennala_server.run.loop_run import LoopRun

log = logging.getLogger("rennala")

_NEVER = 1e6  # seconds for which a worker announces no count, since nobody would ask for its sum


class ScriptRouter:
    """`on_start` is given the epoch of the run's clock when the script takes its first step."""

    def __init__(
        self,
        run: LoopRun,
        members: Members,
        to_script: asyncio.StreamWriter,
        on_start: Callable[[float], None],
    ) -> None:
        self._run = run
        self._members = members
        self._to_script = to_script
        self._on_start = on_start
        self._jobs: dict[int, pb.ScriptJob] = {}  # the one that each worker has yet to answer
        self._told_saved = 0

    # The script's side

    async def listen(self, from_script: asyncio.StreamReader) -> None:
        """Obeys the script's process until it ends the run or goes."""
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                self._obey(*await read_from_script(from_script))
        self._run.outcome.end("failed", "the script's process has gone")

    def report_saved_steps(self) -> None:
        if (saved := self._run.steps_saved) > self._told_saved:
            self._told_saved = saved
            self._tell(pb.ToScript(saved=saved))

    def report_stop(self, reason: str) -> None:
        self._tell(pb.ToScript(stopped=reason))

    def _obey(self, message: pb.FromScript, payload: Array) -> None:
        match message.WhichOneof("kind"):
            case "epoch":
                self._start(message.epoch)
            case "job":
                self._give(message.job, payload)
            case "steps":
                for reported in message.steps.steps:
                    if step := self._run.add_step(reported):
                        self._members.accounts.count_used(step)
                        self._members.faults.round_ended(step.round, self._run.clock.now())
            case "end":
                self._run.summary.notes += message.end.notes  # which the script has shown itself
                self._run.outcome.end(cast(Status, message.end.status), message.end.reason or None)

    def _start(self, epoch: float) -> None:
        self._run.clock.start_at(epoch)
        self._on_start(epoch)
        for session in self._members.ranks:
            if session.role == pb.Hello.SUPERVISOR:
                session.send(pb.ToWorker(echo=pb.Echo(epoch=epoch)))

    def _give(self, job: pb.ScriptJob, payload: Array) -> None:
        session = self._members.ranks.worker(job.worker)
        if session is None or not session.is_live:
            self._tell(pb.ToScript(unanswered=pb.ToScript.Unanswered(ticket=job.ticket)))
            return
        self._jobs[job.worker] = job
        # Each job has a round of its own, so a worker that reconnects never takes it for its last.
        order = pb.Compute(
            job=job.ticket,
            round=job.ticket,
            limit=job.pieces,
            sums=True,
            issued=self._run.clock.now(),
            epoch=self._run.clock.epoch,
            speculation=pb.Speculation(size=job.pieces, seconds=_NEVER),
        )
        self._members.accounts.count_received(job.worker, shared_bytes(payload))
        session.points.send_whole(pb.Header(compute=order), Outgoing(payload))

    def _tell(self, message: pb.ToScript, payload: Sequence[Buffer] = ()) -> None:
        if not self._to_script.is_closing():
            self._to_script.writelines(framed(message, payload))

    # The workers' side

    def joined(self, session: Session, startup: float) -> None:
        self._members.note_join(session, startup)
        self._run.present.add(session.worker)
        if self._run.clock.epoch is not None:
            log.info("worker %d joined", session.worker)
        joined = pb.ToScript.Joined(worker=session.worker, shares=session.shares)
        self._tell(pb.ToScript(joined=joined))

    def left(self, session: Session) -> None:
        if self._members.note_leave(session):
            self._run.present.discard(session.worker)
            self._jobs.pop(session.worker, None)
            self._tell(pb.ToScript(left=session.worker))

    def cancel(self, session: Session, request: int) -> None:
        """Cancels a worker's job for an operator. The worker answers with that `request`."""
        job = self._jobs.get(session.worker)
        session.cancel(job.ticket if job else 0, request)
        self._give_up(session, "")

    def announced(self, session: Session, announce: pb.Announce) -> None:
        """Counts mean nothing here, because each sum goes up unasked when it is whole."""

    def point_arrived(self, session: Session, round: int) -> None:
        """The script's process times whole jobs, and not their parts."""

    def wants(self, session: Session, header: pb.Header) -> bool:
        """Whether to set memory aside for the answer that this header announces."""
        if header.HasField("bandwidth_probe"):
            return False
        gradients, shape = header.gradients, header.shape
        is_bytes = shape.type == pb.Shape.INT8 and shape.rows == 1 and not header.HasField("shared")
        if not (header.HasField("gradients") and is_bytes):
            raise ProtocolError("a worker's tensors must be answers to the script's jobs")
        session.points.confirmed(gradients.job, 0)
        self._members.accounts.note_effort(session, gradients.effort)
        job = self._job_of(session, gradients.job)
        if job is None or gradients.count != job.pieces:  # a part comes only before a failure
            return False
        if shape.size > job.largest_answer:
            self._give_up(session, f"its answer has {shape.size:,} bytes, which is too many")
        return shape.size <= job.largest_answer

    def passed(self, session: Session, header: pb.Header, skipped: bool) -> None:
        if header.HasField("bandwidth_probe"):
            session.link_measured()

    async def take(self, session: Session, header: pb.Header, rows: Array) -> None:
        """Passes on a whole answer, or a failure in its place."""
        if header.HasField("failure"):
            if self._job_of(session, header.failure.job):
                self._run.log("refused", session.worker, reason=header.failure.error)
                self._give_up(session, header.failure.error or "it failed")
        elif job := self._job_of(session, header.gradients.job):
            del self._jobs[session.worker]
            shared = min(shared_bytes(rows[0]), job.largest_answer)
            self._members.accounts.count_sent(session.worker, shared)
            seconds = header.gradients.released - header.gradients.began
            answered = pb.ToScript.Answered(ticket=job.ticket, seconds=seconds)
            self._tell(pb.ToScript(answered=answered), [rows[0].data])

    def _job_of(self, session: Session, ticket: int) -> pb.ScriptJob | None:
        job = self._jobs.get(session.worker)
        return job if job and job.ticket == ticket and session.is_live else None

    def _give_up(self, session: Session, error: str) -> None:
        if job := self._jobs.pop(session.worker, None):
            unanswered = pb.ToScript.Unanswered(ticket=job.ticket, error=error)
            self._tell(pb.ToScript(unanswered=unanswered))
