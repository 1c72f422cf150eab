"""Checks each result that a worker sends to an algorithm, and passes the sound ones on."""

import asyncio
import math

from rennala_core import limits
from rennala_core.algorithms.results import Answer
from rennala_core.arrays import Array
from rennala_core.coordinator.commands import Job
from rennala_proto import rennala_pb2 as pb
from rennala_server.members import Members
from rennala_server.members.session import Session
from rennala_server.rounds.algorithm_executor import AlgorithmExecutor
from rennala_server.rounds.delivery_receiver import NOT_FINITE, DeliveryReceiver
from rennala_server.run import Run

_SHORTEST = 1e-6  # seconds, since an algorithm may divide by a result's


class ResultReceiver(DeliveryReceiver):
    def __init__(self, run: Run, members: Members, executor: AlgorithmExecutor) -> None:
        super().__init__(run, members, executor)
        self._executor = executor
        self._model_bytes = run.learner.model.x.nbytes
        self._largest = max(limits.RESULT_BYTES, limits.RESULT_MODELS * self._model_bytes)

    def _confirm(self, session: Session, gradients: pb.Gradients) -> None:
        session.points.confirmed(gradients.job, round=0)

    async def take(self, session: Session, header: pb.Header, rows: Array) -> None:
        if header.HasField("failure"):
            return await super().take(session, header, rows)
        run, worker, gradients = self._run, session.worker, header.gradients
        if run.recorder.holds_up(self._model_bytes):
            has_ended = run.outcome.ended.is_set
            await asyncio.to_thread(run.recorder.wait_for_room, self._model_bytes, has_ended)
        if not self._executor.may_call or (job := self._job_for(session, gradients)) is None:
            return None
        coordinator = self._executor.coordinator
        try:
            answer = Answer.unpacked(rows[0], coordinator.engine.buffers)
        except ValueError as error:
            return self._refuse(session, job.id, 1, f"a result was refused: {error}")
        if not answer.is_finite:
            error_text = f"a result was refused: {NOT_FINITE}"
            return self._refuse(session, job.id, 1, error_text, not_finite=True)
        run.timer.arrived(worker, gradients)
        self._accounts.count_delivered(worker, answer.gradients, gradients.seconds)
        seconds = gradients.seconds if _SHORTEST < gradients.seconds < math.inf else _SHORTEST
        return self._execute(coordinator.answered(worker, job.id, gradients.first, answer, seconds))

    def _flaw_in(self, header: pb.Header, job: Job) -> str | None:
        gradients, shape = header.gradients, header.shape
        if (gradients.run, gradients.round) != (self._run.summary.id, job.round):
            return "it is for another run or round than its job"
        if (shape.type, shape.rows, gradients.count) != (pb.Shape.INT8, 1, 1):
            return "it is not one result"
        if shape.size > self._largest:
            return f"it has {shape.size:,} bytes, and a result may have {self._largest:,}"
        return None
