"""Carrying out the coordinator's commands on real connections, with real tensors."""

import asyncio
import logging
import math
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Array, all_finite
from rennala_core.coordinator import commands as do
from rennala_core.coordinator import coordinator_for
from rennala_core.coordinator.base import MAX_FAILURES
from rennala_core.folder.entry import Delays, Entry
from rennala_core.folder.records import Event, Status
from rennala_core.learning.replay import Points
from rennala_core.learning.rounding import widen
from rennala_core.learning.sums import Sums, fingerprint
from rennala_core.methods.base import Method
from rennala_core.spec.experiment import method_of
from rennala_core.timing.predictor import Predictor
from rennala_proto import rennala_pb2 as pb
from rennala_proto.framing import Outgoing, ProtocolError
from rennala_server.guards import flaw_in
from rennala_server.ledger import Ledger
from rennala_server.opening import Opened
from rennala_server.places import Places
from rennala_server.recorder import Recorder
from rennala_server.schedules import Schedules
from rennala_server.session import Session

log = logging.getLogger("rennala")

_LONGEST_QUIET = 0.1  # seconds; also how late a change of power can make a round


class Ending(NamedTuple):
    status: Status
    reason: str | None = None
    error: Exception | None = None


class Training:
    def __init__(self, opened: Opened) -> None:
        experiment = self.experiment = opened.experiment
        self.model = opened.model
        self.clock = opened.clock
        self.run_id = opened.journal.summary.id
        self.ending: Ending | None = None
        self.ended = asyncio.Event()
        self.round_began = self.clock.now()
        self.method = method_of(experiment)
        loop = asyncio.get_running_loop()

        def fail_from_thread(error: Exception) -> None:
            loop.call_soon_threadsafe(self.fail, error)

        self.recorder = Recorder(opened.journal, experiment, fail_from_thread)
        self.schedules = Schedules(experiment, opened.powers, self.clock, self.recorder)
        self.ledger = Ledger(self.recorder, opened.used)
        self.places = Places(experiment.size, self._released)
        self._points = Points(self.model) if getattr(self.method, "uses_distance", False) else None
        distance = self._points.distance if self._points else _distance_is_not_kept
        self.coordinator = coordinator_for(self.method, self.model.rounds + 1, distance)
        self._optimizer = opened.optimizer
        self._sums = Sums(pooled=getattr(self.method, "pooled", False))
        self._uploads_sums = experiment.method.uploads_sums(self.method, self.model.x.nbytes)
        self._narrow = experiment.method.narrows
        self._outgoing = Outgoing(self.model.point, shared=True)
        self._predictor: tuple[int, Predictor] | None = None
        self._issued: dict[int | None, float] = {}  # when each worker, or all, last got a point
        self._delays = Delays()
        self._last_error = ""

    # Events

    def start(self) -> None:
        self.clock.start()
        self.round_began = self.clock.now()
        self.execute(self.coordinator.start())

    def attached(self, session: Session) -> None:
        self.recorder.event(
            Event(self.clock.now(), "join", session.worker, private=session.private or None)
        )
        if self.coordinator.started:
            log.info("worker %d joined", session.worker)
        self.execute(self.coordinator.joined(session.worker))

    def wants(self, session: Session, header: pb.Header) -> bool:
        """Whether to receive the gradients that this header announces."""
        if not header.HasField("gradients"):
            raise ProtocolError("a worker's tensors must be gradients")
        gradients, worker = header.gradients, session.worker
        session.received(gradients.job)
        self.note_effort(session, gradients.effort)
        job = self.coordinator.job_of(worker) if self.is_live(session) else None
        if job is None or not self.coordinator.wants(worker, gradients.job, gradients.first):
            self.ledger.dropped[worker] += gradients.count
            return False
        if flaw := flaw_in(header, job, self.run_id, self.model.point, self._narrow):
            self.failed(session, job.id, 1, f"a gradient was refused: {flaw}")
        return not flaw

    def delivered(self, session: Session, gradients: pb.Gradients, rows: Array) -> None:
        worker, job, count = session.worker, gradients.job, gradients.count
        rows = widen(rows, self.model.x.dtype) if self._narrow else rows
        if not self.is_live(session) or not self.coordinator.wants(worker, job, gradients.first):
            self.ledger.dropped[worker] += count
        elif not all_finite(rows):
            self.failed(session, job, count, "a gradient was refused: it is not finite", True)
        else:
            self._note_delays(worker, gradients)
            self.ledger.pending[worker] += count
            commands = self.coordinator.delivered(
                worker, job, gradients.first, count, len(rows) > 1
            )
            self.execute(commands, rows)

    def failed(self, session: Session, job: int, count: int, error: str, nan: bool = False) -> None:
        current = self.coordinator.job_of(session.worker)
        if self.is_live(session) and current and current.id == job:
            if error != self._last_error:
                log.warning("worker %d, round %d: %s", session.worker, current.round, error)
            self._last_error = error
            self.recorder.event(Event(self.clock.now(), "refused", session.worker, reason=error))
            self.execute(self.coordinator.failed(session.worker, job, count, nan))

    def note_effort(self, session: Session, effort: pb.Effort) -> None:
        flat_out = session.worker not in self.schedules.powers
        self.ledger.note_effort(session, effort, self.clock.now(), flat_out)

    def close_accounts(self, session: Session) -> None:
        self.schedules.close(session)
        self.ledger.report_speed(session.worker, self.clock.now())

    def is_live(self, session: Session) -> bool:
        present = session.attached and not session.dismissed and not session.closed.is_set()
        return present and self.ending is None

    def end(
        self, status: Status, reason: str | None = None, error: Exception | None = None
    ) -> None:
        self.ending = self.ending or Ending(status, reason, error)
        self.ended.set()

    def fail(self, error: Exception) -> None:
        self.end("failed", str(error) or repr(error), error)

    def _released(self, session: Session) -> None:
        if session.role == pb.Hello.SUPERVISOR:
            return
        self.close_accounts(session)
        if session.attached and not self.ending:
            log.info("worker %d left", session.worker)
            cut = session.incoming.bytes_so_far if session.incoming else 0
            self.recorder.event(
                Event(self.clock.now(), "leave", session.worker, upload_cut_at=cut or None)
            )
            self.execute(self.coordinator.left(session.worker))

    # Commands

    def execute(self, commands: list[do.Command], rows: Array | None = None) -> None:
        for command in commands:
            if self.ending:
                return
            match command:
                case do.Keep(worker, count):
                    assert rows is not None
                    self._sums.add(worker, rows[0] if len(rows) == 1 else rows[:count].sum(axis=0))
                case do.Step():
                    self._step(command)
                case do.Compute(worker, job):
                    self._hand_out(worker, job)
                case do.Upload(worker, job_id):
                    self._session(worker).send(pb.ToWorker(upload=pb.Upload(job=job_id)))
                case do.Drop(worker):
                    self._drop(self._session(worker))
                case do.Diverged():
                    self.end("diverged", "no worker's gradient is finite; lower step_size")

    def _step(self, step: do.Step) -> None:
        now = self.clock.now()
        if now > (self.experiment.max_time or math.inf):
            return self.end("finished", "max_time was reached")
        with np.errstate(all="ignore"):
            gradient = self._sums.combine(step.weights)
            mark = fingerprint(gradient)
        after = self._optimizer.advance(self.model, gradient, step)
        if after is None:
            reason = f"the step of round {step.round} is not finite; lower step_size"
            return self.end("diverged", reason)
        self.model, self._outgoing = after, Outgoing(after.point, shared=True)
        self.recorder.round(Entry(now, step, mark, self._delays), after)
        self.round_began, self._delays = now, Delays(server=self.clock.now() - now)
        self.ledger.settle(step)
        if self._points:
            self._points.add(after)
            self._points.keep_only(self.coordinator.rounds_in_use)
        if step.round == self.experiment.rounds:
            self.end("finished")
        return None

    def _hand_out(self, worker: int | None, job: do.Job) -> None:
        now = self.clock.now()
        if worker is None:
            self._issued.clear()
        self._issued[worker] = now
        order = pb.Compute(
            job=job.id,
            round=job.round,
            first=job.first,
            limit=job.limit,
            sums=self._uploads_sums,
            issued=now,
            epoch=self.clock.epoch,
            quiet=self._shortest_round(now) if worker is None else 0.0,
        )
        header = pb.Header(compute=order)
        # Those who give the most lose the most by waiting, so they get the point first.
        workers = self.coordinator.present if worker is None else [worker]
        for each in sorted(workers, key=lambda number: -self.ledger.used[number]):
            session = self._session(each)
            session.send_point(header, self._outgoing)
            if session.incoming:
                session.incoming.abandon()

    def _shortest_round(self, start: float) -> float:
        schedules = self.schedules
        if not isinstance(self.method, Method) or len(schedules.powers) < self.experiment.size:
            return 0.0
        if self._predictor is None or self._predictor[0] != schedules.changes_made:
            self._predictor = schedules.changes_made, Predictor(self.method, schedules.powers)
        return min(self._predictor[1].round_end(start) - start, _LONGEST_QUIET)

    def _note_delays(self, worker: int, gradients: pb.Gradients) -> None:
        issued = self._issued.get(worker, self._issued.get(None, 0.0))
        network = gradients.began - issued + self.clock.now() - gradients.released
        compute = max(self._delays.compute, gradients.late)
        self._delays = Delays(self._delays.server, max(0.0, network), compute)

    def _drop(self, session: Session) -> None:
        reason = f"it failed {MAX_FAILURES} times in a row; the last time, {self._last_error}"
        log.warning("worker %d is dropped after %d failures in a row", session.worker, MAX_FAILURES)
        self.recorder.event(Event(self.clock.now(), "dropped", session.worker, reason=reason))
        session.dismissed = True
        session.send(pb.ToWorker(finish=pb.Finish(why=pb.Finish.DROPPED, reason=reason)))
        asyncio.get_running_loop().call_later(2, session.closed.set)

    def _session(self, worker: int) -> Session:
        session = self.places.worker(worker)
        assert session is not None, "a worker leaves the coordinator when its place is released"
        return session


def _distance_is_not_kept(round: int) -> float:
    raise ValueError("a method that calls distance() must set uses_distance = True")
