"""One run at the server: its parts put together, kept going, and saved."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing, suppress

from rennala_core.coordinator import coordinator_for
from rennala_core.errors import RunError
from rennala_core.learning.learner import Learner, int8_share
from rennala_core.problems.task import Task
from rennala_core.spec.experiment import lateness_of, method_of
from rennala_proto import rennala_pb2 as pb
from rennala_proto.shared import SMALLEST
from rennala_server.advisor import Advisor
from rennala_server.board import Board
from rennala_server.briefing import Briefing
from rennala_server.handout import Handout
from rennala_server.intake import Intake
from rennala_server.ledger import Ledger
from rennala_server.opening import Opened
from rennala_server.operator_service import OperatorService
from rennala_server.outcome import Ending, Outcome
from rennala_server.places import Places
from rennala_server.recorder import Recorder
from rennala_server.roster import Roster
from rennala_server.schedules import Schedules
from rennala_server.stopwatch import Stopwatch
from rennala_server.training import Training
from rennala_server.watchdog import Watchdog
from rennala_server.worker_service import WorkerService

_TICK = 0.05
_FAREWELL_SECONDS = 2.0


class Host:
    """The only object that knows all the parts. `on_start` is given the clock's epoch."""

    def __init__(
        self, opened: Opened, task: Task, port: int, on_start: Callable[[float], None]
    ) -> None:
        experiment, writer, clock = opened.experiment, opened.writer, opened.clock
        run_id, late = writer.summary.id or "", lateness_of(experiment)
        self._on_start = on_start
        outcome = self.outcome = Outcome()
        places = self._places = Places(experiment.size)
        learner = self._learner = Learner(experiment, task.problem, opened.optimizer, opened.model)
        recorder = self._recorder = Recorder(writer, experiment, outcome.fail_from_thread)
        coordinator = coordinator_for(
            method_of(experiment), learner.model.rounds + 1, learner.distance, late
        )
        schedules = Schedules(experiment, opened.powers, clock, recorder)
        ledger = Ledger(recorder, clock, schedules.powers)
        stopwatch = Stopwatch(clock)
        handout = Handout(learner, schedules, stopwatch, late)
        share = int8_share(learner.precision, learner.model.x, task.problem.untrained)
        self._advisor = Advisor(
            experiment, learner, share, places, ledger, schedules, stopwatch, writer.notes
        )
        self._training = Training(
            experiment, coordinator, learner, handout, stopwatch, places, ledger, recorder, outcome
        )
        execute = self._training.execute
        self._watchdog = Watchdog(
            experiment,
            coordinator,
            execute,
            stopwatch,
            schedules,
            places,
            outcome,
            lambda: writer.evaluations.reached_target,
            self._started,
        )
        roster = self._roster = Roster(
            coordinator,
            execute,
            clock,
            schedules,
            handout,
            ledger,
            recorder,
            outcome,
            self._watchdog.tick,
        )
        places.on_release = roster.left
        intake = Intake(
            run_id,
            experiment.local is not None,
            learner.wants_sums,
            learner.precision,
            coordinator,
            execute,
            stopwatch,
            ledger,
            recorder,
            outcome,
        )
        board = Board(
            experiment, writer.summary, learner, coordinator, clock, schedules, ledger, outcome
        )
        self.operator = OperatorService(
            board.snapshot, coordinator, execute, clock, places, schedules, recorder, outcome
        )
        size = learner.model.x.nbytes
        shares = experiment.shared_memory and experiment.method.precision == "full"
        briefing = Briefing(experiment, task, run_id, port * (shares and size > SMALLEST), size)
        self.workers = WorkerService(
            places,
            briefing,
            roster,
            intake,
            clock,
            schedules,
            ledger,
            recorder,
            outcome.ended,
            self.operator.acknowledged,
        )

    async def train(self, show: Callable[[pb.RunStatus], None]) -> None:
        """Returns when the run has ended, in any way."""
        shown = 0.0
        try:
            while not self.outcome.ending:
                self._watchdog.tick()
                self._advisor.look()
                if time.monotonic() - shown > 0.25 + self._places.size / 1000:
                    shown = time.monotonic()
                    show(self.operator.snapshot())
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.outcome.ended.wait(), _TICK)
        except Exception as error:
            self.outcome.fail(error)

    async def save(self, hurried: Callable[[], bool]) -> None:
        """Raises what made the run fail, if it failed."""
        await self._training.come_to_rest()
        for session in self._places:
            self._roster.close_accounts(session)
        await asyncio.to_thread(self._save, hurried)

    async def say_farewell(self, may_return: bool) -> None:
        """`may_return` asks the workers of a stopped run to wait for another server."""
        places, ending = self._places, self.outcome.ending
        status = ending.status if ending else "failed"
        why = pb.Finish.PAUSED if may_return and status == "stopped" else pb.Finish.ENDED
        self.workers.farewell.set_result(farewell := pb.Finish(why=why, reason=status))
        for session in places:
            session.send(pb.ToWorker(finish=farewell))
        self.operator.saved.set()
        deadline = time.monotonic() + _FAREWELL_SECONDS
        while (places.by_key or places.waiting) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for session in places:
            places.release(session)

    def _started(self, epoch: float) -> None:
        self._on_start(epoch)
        for session in self._places:
            if session.role == pb.Hello.SUPERVISOR:
                session.send(pb.ToWorker(echo=pb.Echo(epoch=epoch)))

    def _save(self, hurried: Callable[[], bool]) -> None:
        assert self.outcome.ending is not None
        recorder, (status, reason, error) = self._recorder, self.outcome.ending
        recorder.close()
        with closing(recorder.writer) as writer:
            try:
                if recorder.error:
                    raise recorder.error  # the logs may stop short, so no checkpoint can follow
                writer.finish(self._learner.snapshot(), status, reason, hurried)
            except Exception as failure:
                self.outcome.ending = Ending("failed", str(failure), failure)
                with suppress(RunError):
                    writer.mark("failed", str(failure))
                raise
        if error:
            raise error
