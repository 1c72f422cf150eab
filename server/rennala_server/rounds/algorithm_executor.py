"""Carries out the commands of an algorithm's coordinator, and keeps its timers."""

import asyncio
import math

from rennala_core.algorithms.coordinator import AlgorithmCoordinator
from rennala_core.coordinator import commands as do
from rennala_proto import rennala_pb2 as pb
from rennala_server.members import Members
from rennala_server.members.session import Session
from rennala_server.rounds.command_executor import CommandExecutor, RoundResult
from rennala_server.rounds.job_dispatcher import JobDispatcher
from rennala_server.run import Run


class AlgorithmExecutor(CommandExecutor):
    """The algorithm runs on the event loop, and has taken each step before it is commanded."""

    def __init__(self, run: Run, members: Members, coordinator: AlgorithmCoordinator) -> None:
        super().__init__(run, members)
        self.coordinator = coordinator
        self.dispatcher = _ArgsDispatcher(run, members)
        self._timer: asyncio.TimerHandle | None = None

    @property
    def may_call(self) -> bool:
        """Whether the algorithm may be called. The run may have ended, or have used its time."""
        run = self._run
        if run.clock.now() > (run.experiment.max_time or math.inf):
            run.outcome.end("finished", "max_time was reached")
        return not run.outcome.ending

    def execute(self, commands: list[do.Command], delivery: object = None) -> None:
        run, ended = self._run, self.coordinator.ended
        now = run.clock.now()
        for command in commands:
            # A step is recorded even past the run's end, since the checkpoint will include it.
            if isinstance(command, do.Step):
                self._accounts.settle(command)
                stepped, run.learner.model = ended.popleft()
                is_due = run.recorder.wants_checkpoint and not ended
                snapshot = run.trainer.snapshot() if is_due else None
                self._record(RoundResult(now, command, stepped, snapshot))
            elif isinstance(command, do.Diverged):
                reason = f"round {self.coordinator.round} is not finite; lower step_size"
                run.outcome.end("diverged", reason)
            elif not run.outcome.ending:
                self._tell(command)
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        due = self.coordinator.engine.timers.next_time
        if self.coordinator.started and due < math.inf and not self._run.outcome.ending:
            seconds = max(0.0, due - self._run.clock.now())
            self._timer = asyncio.get_running_loop().call_later(seconds, self._ring)

    def _ring(self) -> None:
        is_due = self.coordinator.engine.timers.next_time <= self._run.clock.now()
        try:  # the loop's timers can fire early
            self.execute(self.coordinator.ring() if is_due and self.may_call else [])
        except Exception as error:
            self._run.outcome.fail(error)


class _ArgsDispatcher(JobDispatcher):
    def __init__(self, run: Run, members: Members) -> None:
        super().__init__(run, members.schedules)
        assert run.engine is not None
        self._engine = run.engine

    def stepped(self, step: do.Step, seconds: float) -> None:
        """There is no common point to encode."""

    def give(self, job: do.Job, worker: int | None, sessions: list[Session]) -> None:
        assert job.args is not None
        now = self._timer.issued(each.worker for each in sessions)
        for session in sessions:
            order = pb.Compute(
                job=job.id,
                round=job.round,
                first=job.first,
                limit=job.limit,
                issued=now,
                epoch=self._timer.clock.epoch,
                cursor=self._engine.cursor(session.worker),
                position=self._engine.position(session.worker),
                attempt=job.attempt,
                spent=job.spent,
            )
            session.points.send_args(pb.Header(compute=order), job.args)
            if session.incoming:
                session.incoming.abandon()  # a half-received result is for the old job
