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
from rennala_server.members.accounts import Accounts
from rennala_server.members.places import Places
from rennala_server.members.power_schedules import PowerSchedules
from rennala_server.members.welcome import Welcomer
from rennala_server.rounds.command_executor import CommandExecutor
from rennala_server.rounds.deliveries import DeliveryReceiver
from rennala_server.rounds.job_dispatch import JobDispatcher
from rennala_server.rounds.joins_and_leaves import Membership
from rennala_server.rounds.link_advice import LinkAdvisor
from rennala_server.rounds.status import Board
from rennala_server.rounds.watchdog import Watchdog
from rennala_server.rpc.operator_service import OperatorService
from rennala_server.rpc.worker_service import WorkerService
from rennala_server.run.outcome import Ending, Outcome
from rennala_server.run.recorder import Recorder
from rennala_server.run.round_timer import RoundTimer
from rennala_server.run.start_or_resume import Opened

_TICK = 0.05
_FAREWELL_SECONDS = 2.0


class HostedRun:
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
        schedules = PowerSchedules(experiment, opened.powers, clock, recorder)
        accounts = Accounts(recorder, clock, schedules.powers)
        timer = RoundTimer(clock)
        dispatcher = JobDispatcher(learner, schedules, timer, late)
        share = int8_share(learner.precision, learner.model.x, task.problem.untrained)
        self._advisor = LinkAdvisor(
            experiment, learner, share, places, accounts, schedules, timer, writer.notes
        )
        self._executor = CommandExecutor(
            experiment, coordinator, learner, dispatcher, timer, places, accounts, recorder, outcome
        )
        execute = self._executor.execute
        self._watchdog = Watchdog(
            experiment,
            coordinator,
            execute,
            timer,
            schedules,
            places,
            outcome,
            lambda: writer.evaluations.reached_target,
            self._started,
        )
        membership = self._membership = Membership(
            coordinator,
            execute,
            clock,
            schedules,
            dispatcher,
            accounts,
            recorder,
            outcome,
            self._watchdog.tick,
        )
        places.on_release = membership.left
        deliveries = DeliveryReceiver(
            run_id,
            experiment.local is not None,
            learner.wants_sums,
            learner.precision,
            coordinator,
            execute,
            timer,
            accounts,
            recorder,
            outcome,
        )
        board = Board(
            experiment, writer.summary, learner, coordinator, clock, schedules, accounts, outcome
        )
        self.operator = OperatorService(
            board.snapshot, coordinator, execute, clock, places, schedules, recorder, outcome
        )
        size = learner.model.x.nbytes
        shares = experiment.shared_memory and experiment.method.precision == "full"
        welcomer = Welcomer(experiment, task, run_id, port * (shares and size > SMALLEST), size)
        self.workers = WorkerService(
            places,
            welcomer,
            membership,
            deliveries,
            clock,
            schedules,
            accounts,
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
        await self._executor.come_to_rest()
        for session in self._places:
            self._membership.close_accounts(session)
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
