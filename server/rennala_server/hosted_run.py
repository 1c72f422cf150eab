"""Puts together the parts of a run in which the server holds the model and takes the steps."""

import asyncio
from collections.abc import Callable
from contextlib import closing

from rennala_core.algorithms.coordinator import AlgorithmCoordinator
from rennala_core.errors import HiddenShards
from rennala_core.folder import files
from rennala_server.host import Host
from rennala_server.members.fingerprints import Fingerprints, Reference
from rennala_server.members.welcome import ProblemTensors, Welcomer
from rennala_server.rounds.algorithm_executor import AlgorithmExecutor
from rennala_server.rounds.command_executor import CommandExecutor
from rennala_server.rounds.delivery_receiver import DeliveryReceiver
from rennala_server.rounds.link_advisor import LinkAdvisor
from rennala_server.rounds.membership import Membership
from rennala_server.rounds.result_receiver import ResultReceiver
from rennala_server.rounds.watchdog import Watchdog
from rennala_server.rpc.follow_service import FollowService
from rennala_server.rpc.operator_service import OperatorService
from rennala_server.rpc.worker_service import ProblemChecks, WorkerService
from rennala_server.run import Run


class HostedRun(Host):
    """`on_start` is given the monotonic clock's reading at time 0, when training begins."""

    def __init__(
        self,
        run: Run,
        port: int,
        reference: Reference,
        on_start: Callable[[float], None],
        on_fault: Callable[[int], None],
    ) -> None:
        super().__init__(run, on_fault)
        members = self._members
        self._run = run
        executor: CommandExecutor
        deliveries: DeliveryReceiver
        if isinstance(coordinator := run.coordinator, AlgorithmCoordinator):
            executor = AlgorithmExecutor(run, members, coordinator)
            deliveries = ResultReceiver(run, members, executor)
        else:
            executor = CommandExecutor(run, members)
            deliveries = DeliveryReceiver(run, members, executor)
        self._executor = executor
        self._advisor = LinkAdvisor(run, members)
        self._watchdog = Watchdog(run, members, executor, on_start)
        self._membership = Membership(run, members, executor, self._watchdog.tick)
        members.ranks.call_on_leave(self._membership.left)
        self.operator = OperatorService(run, members, self._membership.cancel)
        self.followers = FollowService(run, self.operator, self._watchdog.waits_for)
        self._fingerprints = Fingerprints(run, members.ranks, reference)
        self.workers = WorkerService(
            run,
            members,
            welcomer=Welcomer.of_training(run, port),
            deliveries=deliveries,
            problem=ProblemChecks(ProblemTensors(run), self._fingerprints),
            on_join=self._membership.joined,
            on_cancelled=self.operator.acknowledged,
        )

    async def _in_background(self) -> None:
        await self._fingerprints.prepare()

    def _tick(self) -> None:
        self._watchdog.tick()
        self._advisor.look()

    async def save(self, hurried: Callable[[], bool]) -> None:
        """Finishes the step under way, and writes the last checkpoint, model and summary."""
        await self._executor.come_to_rest()
        for session in self._ranks:
            self._members.close_accounts(session)
        await asyncio.to_thread(self._save, hurried)

    def _save(self, hurried: Callable[[], bool]) -> None:
        assert self.outcome.ending is not None
        recorder = self._run.recorder
        status, reason, error = self.outcome.ending
        recorder.close()
        with closing(recorder.writer) as writer:
            try:
                if recorder.error:
                    raise recorder.error  # the logs may stop short, so no checkpoint can follow
                learner = self._run.trainer
                if isinstance(error, HiddenShards) and not learner.model.rounds:
                    # The workers turned out to have different data, and nothing was trained. Empty
                    # the folder, so that a corrected command can use it.
                    files.remove_run(writer.folder)
                    raise error
                writer.finish(learner.snapshot(), status, reason, hurried, learner.is_spoilt)
            except Exception as failure:
                self.outcome.saving_failed(failure)
                if (writer.folder / files.SUMMARY).exists():
                    writer.mark_failed(failure)
                raise
        if error:
            raise error
