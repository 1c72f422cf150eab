"""Carries out the coordinator's commands on real connections, with real tensors."""

import asyncio
import logging
import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from rennala_core.coordinator import commands as do
from rennala_core.coordinator.base import MAX_FAILURES
from rennala_core.learning.accumulators import Delivery
from rennala_core.learning.learner import Stepped
from rennala_core.learning.model import Model
from rennala_proto import rennala_pb2 as pb
from rennala_proto.scheduling import switch_at_once
from rennala_server.members import Members
from rennala_server.members.session import Session
from rennala_server.rounds.job_dispatcher import JobDispatcher
from rennala_server.run import Run

log = logging.getLogger("rennala")

HEAVY = 1 << 20  # bytes of a model, above which its arithmetic leaves the event loop
_ARITHMETIC = do.Keep, do.Step  # the commands that touch tensors; the others send messages
Kept = list[tuple[do.Keep, Delivery]]


class RoundResult(NamedTuple):
    """What a step produced. `stepped` is None if the step was not finite."""

    ended: float
    step: do.Step
    stepped: Stepped | None
    snapshot: Model | None  # if a checkpoint is due


class _Queued(NamedTuple):
    command: do.Command
    delivery: Delivery | None  # the gradients that a `Keep` adds to the round's sums


class CommandExecutor:
    """Carries out commands strictly in order: adds gradients up, steps, and messages workers.

    A heavy model's arithmetic runs in a thread, so that the event loop still answers. The
    coordinator goes on meanwhile, and its later commands wait in a queue.
    """

    def __init__(self, run: Run, members: Members) -> None:
        self._run = run
        self._ranks = members.ranks
        self._accounts = members.accounts
        self._faults = members.faults
        self.dispatcher = JobDispatcher(run, members.schedules)
        self._waiting: deque[_Queued] = deque()
        self._learning: asyncio.Future[RoundResult | None] | None = None
        self._thread = ThreadPoolExecutor(1, "learner")
        # `learner.points` keeps past points, for a method that measures distances between them. The
        # coordinator reads them on the event loop, so such a run never steps in the thread.
        self._is_heavy = run.learner.model.x.nbytes > HEAVY and not run.learner.points
        if self._is_heavy:
            switch_at_once()  # let Linux preempt a long step when a message arrives

    def execute(self, commands: list[do.Command], delivery: Delivery | None = None) -> None:
        """Queues the commands, and carries out those that need not wait.

        `delivery` is the upload that caused the commands, if one did. Once the run has ended,
        commands are ignored.
        """
        if self._run.outcome.ending:
            return
        for command in commands:
            kept = delivery if isinstance(command, do.Keep) else None
            self._waiting.append(_Queued(command, kept))
            if isinstance(command, do.Step):
                self._accounts.settle(command)
        self._go_on()

    async def come_to_rest(self) -> None:
        """Waits, after the run's end, until a step that has begun is finished and recorded."""
        if self._learning:
            await asyncio.wait([self._learning])
        self._thread.shutdown()

    def _go_on(self) -> None:
        """Works through the queue until it is empty, or must wait for the thread."""
        while self._waiting and not self._learning and not self._run.outcome.ending:
            if not isinstance(self._waiting[0].command, _ARITHMETIC):
                self._tell(self._waiting.popleft().command)
                continue
            now = self._run.clock.now()
            if now > (self._run.experiment.max_time or math.inf):
                return self._run.outcome.end("finished", "max_time was reached")
            kept, step = self._next_arithmetic()
            if self._is_heavy or (step and self._may_wait):
                learn = partial(self._learn, kept, step, now)
                self._learning = asyncio.get_running_loop().run_in_executor(self._thread, learn)
                self._learning.add_done_callback(self._back_from_thread)
            else:
                self._record(self._learn(kept, step, now))
        return None

    @property
    def _may_wait(self) -> bool:
        """Whether the next step may wait for an evaluation, and so must leave the event loop."""
        learner = self._run.learner
        may_wait = learner.may_wait or self._run.recorder.holds_up(learner.model.x.nbytes)
        return may_wait and not learner.points

    def _next_arithmetic(self) -> tuple[Kept, do.Step | None]:
        """Takes the deliveries at the head of the queue, and the step after them if any."""
        kept: Kept = []
        while self._waiting and isinstance(command := self._waiting[0].command, _ARITHMETIC):
            delivery = self._waiting.popleft().delivery
            if isinstance(command, do.Step):
                return kept, command
            assert delivery is not None
            kept.append((command, delivery))
        return kept, None

    def _learn(self, kept: Kept, step: do.Step | None, now: float) -> RoundResult | None:
        """Adds the deliveries to the round's sums, and takes the step. It may run in the thread."""
        learner = self._run.learner
        while kept:
            learner.add(*kept.pop(0))  # popped, so that each delivery is freed at once
        if step is None:
            return None
        self._run.recorder.wait_for_room(learner.model.x.nbytes, self._run.outcome.ended.is_set)
        stepped = learner.step(step)
        snapshot = learner.snapshot() if stepped and self._run.recorder.wants_checkpoint else None
        return RoundResult(now, step, stepped, snapshot)

    def _back_from_thread(self, learning: "asyncio.Future[RoundResult | None]") -> None:
        self._learning = None
        try:
            self._record(learning.result())
            self._go_on()
        except Exception as error:
            self._run.outcome.fail(error)

    def _record(self, result: RoundResult | None) -> None:
        """Tells the server's other parts that a round has ended, and ends the run if it is done."""
        if result is None:
            return
        now, step, stepped, snapshot = result
        if stepped is None:
            reason = f"the step of round {step.round} is not finite; lower step_size"
            self._run.outcome.end("diverged", reason)
            return
        self._faults.round_ended(step.round, now)
        self.dispatcher.stepped(step, now - self._run.timer.round_began)
        delays = self._run.timer.lap(now)
        model = self._run.learner.model
        self._run.recorder.round(now, stepped, delays, self._accounts.spent, model, snapshot)
        if self._run.learner.points:
            self._run.learner.points.keep_only(self._run.coordinator.rounds_in_use)
        self._run.count_step(stepped.step)
        if self._run.is_done:
            self._run.outcome.end("finished")

    def _tell(self, command: do.Command) -> None:
        """Carries out a command that needs no arithmetic. Its worker may have left meanwhile."""
        match command:
            case do.Compute(worker, job, left_out):
                # A job with no `worker` is for everyone whom the planner has not left out.
                workers = self._run.coordinator.present - left_out if worker is None else [worker]
                # The most productive workers lose the most by waiting, so they get the point first.
                ordered = sorted(workers, key=self._accounts.used.__getitem__, reverse=True)
                sessions = list(filter(None, map(self._ranks.worker, ordered)))
                self.dispatcher.give(job, worker, sessions)
            case do.Upload(worker, job_id, recorded) if session := self._ranks.worker(worker):
                rest = self._run.timer.asked(colocated=session.shares)
                upload = pb.Upload(
                    job=job_id,
                    recorded=pb.Segment(**recorded._asdict()) if recorded else None,
                    rest=rest,
                )
                session.send(pb.ToWorker(upload=upload))
            case do.Cancel(worker, job_id) if session := self._ranks.worker(worker):
                session.cancel(job_id)
            case do.Drop(worker) if session := self._ranks.worker(worker):
                self._drop(session)
            case do.Diverged():
                self._run.outcome.end("diverged", "no worker's gradient is finite; lower step_size")

    def _drop(self, session: Session) -> None:
        """Dismisses a worker that has failed too many times in a row."""
        reason = f"it failed {MAX_FAILURES} times in a row; the last time, {session.last_error}"
        log.warning("worker %d is dropped after %d failures in a row", session.worker, MAX_FAILURES)
        self._run.log("dropped", session.worker, reason=reason)
        session.dismiss(reason)
