"""Carrying out the coordinator's commands on real connections, with real tensors."""

import logging
import math
from dataclasses import dataclass
from typing import Protocol

from rennala_core.coordinator import Coordinator
from rennala_core.coordinator import commands as do
from rennala_core.coordinator.base import MAX_FAILURES
from rennala_core.folder.entry import Entry
from rennala_core.folder.records import Event
from rennala_core.learning.accumulators import Delivery
from rennala_core.learning.learner import Learner
from rennala_core.spec.experiment import Experiment
from rennala_proto import rennala_pb2 as pb
from rennala_server.handout import Handout
from rennala_server.ledger import Ledger
from rennala_server.outcome import Outcome
from rennala_server.places import Places
from rennala_server.recorder import Recorder
from rennala_server.session import Session
from rennala_server.stopwatch import Stopwatch

log = logging.getLogger("rennala")


class Execute(Protocol):
    def __call__(self, commands: list[do.Command], delivery: Delivery | None = None) -> None: ...


@dataclass(frozen=True)
class Training:
    """Others are given only `execute`."""

    experiment: Experiment
    coordinator: Coordinator
    learner: Learner
    handout: Handout
    stopwatch: Stopwatch
    places: Places
    ledger: Ledger
    recorder: Recorder
    outcome: Outcome

    def execute(self, commands: list[do.Command], delivery: Delivery | None = None) -> None:
        """`delivery` is the one that brought the commands about."""
        for command in commands:
            if self.outcome.ending:
                return
            match command:
                case do.Keep():
                    assert delivery is not None
                    self.learner.add(command, delivery)
                case do.Step():
                    self._step(command)
                case do.Compute(worker, job):
                    # Those who give the most lose the most by waiting, so they get the point first.
                    workers = self.coordinator.present if worker is None else [worker]
                    ranked = sorted(workers, key=lambda number: -self.ledger.used[number])
                    self.handout.give(job, worker, map(self._session, ranked))
                case do.Upload(worker, job_id):
                    upload = pb.Upload(job=job_id, recorded=self.ledger.recorded.get(worker))
                    self._session(worker).send(pb.ToWorker(upload=upload))
                case do.Drop(worker):
                    self._drop(self._session(worker))
                case do.Diverged():
                    self.outcome.end("diverged", "no worker's gradient is finite; lower step_size")

    def _step(self, step: do.Step) -> None:
        now = self.stopwatch.clock.now()
        if now > (self.experiment.max_time or math.inf):
            return self.outcome.end("finished", "max_time was reached")
        if (stepped := self.learner.step(step)) is None:
            reason = f"the step of round {step.round} is not finite; lower step_size"
            return self.outcome.end("diverged", reason)
        self.handout.renew()
        delays = self.stopwatch.lap(now)
        entry = Entry(now, step, stepped.fingerprint, delays, train_loss=stepped.train_loss)
        self.recorder.round(entry, self.learner.model, self.learner.snapshot)
        self.ledger.settle(step)
        if self.learner.points:
            self.learner.points.keep_only(self.coordinator.rounds_in_use)
        if step.round == self.experiment.rounds:
            self.outcome.end("finished")
        return None

    def _drop(self, session: Session) -> None:
        reason = f"it failed {MAX_FAILURES} times in a row; the last time, {session.last_error}"
        log.warning("worker %d is dropped after %d failures in a row", session.worker, MAX_FAILURES)
        now = self.stopwatch.clock.now()
        self.recorder.event(Event(now, "dropped", session.worker, reason=reason))
        session.dismiss(reason)

    def _session(self, worker: int) -> Session:
        session = self.places.worker(worker)
        assert session is not None, "a worker leaves the coordinator when its place is released"
        return session
