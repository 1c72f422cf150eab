"""Puts together the parts of a run whose steps are taken by a script's own loop."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from rennala_core.plugins import code_digest
from rennala_core.problems.recipe import Recipe
from rennala_core.spec.problems import LoopTable
from rennala_server.host import Host
from rennala_server.members.welcome import Welcomer
from rennala_server.rounds.script_router import ScriptRouter
from rennala_server.rpc.follow_service import FollowService
from rennala_server.rpc.operator_service import OperatorService
from rennala_server.rpc.worker_service import WorkerService
from rennala_server.run.loop_run import LoopRun

_READ_AHEAD = 16 << 20  # bytes from the script's process


class ScriptProcess(NamedTuple):
    """The process that runs the script's loop."""

    socket: str  # the path at which it listens
    computes: bool  # as worker 0, so that no other process may have that rank

    async def connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        return await asyncio.open_unix_connection(self.socket, limit=_READ_AHEAD)


class HostedLoop(Host):
    """The server admits the workers, applies their links and faults, and keeps the run's folder."""

    def __init__(
        self,
        run: LoopRun,
        port: int,
        script: ScriptProcess,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        on_start: Callable[[float], None],
        on_fault: Callable[[int], None],
    ) -> None:
        super().__init__(run, on_fault)
        members, experiment, problem = self._members, run.experiment, run.experiment.problem
        assert isinstance(problem, LoopTable)
        self._run = run
        self._from_script, to_script = streams
        router = self._router = ScriptRouter(run, members, to_script, on_start)
        if script.computes:
            members.ranks.withhold(0)
            run.present.add(0)
            run.log("join", 0)
        members.ranks.call_on_leave(router.left)
        self.operator = OperatorService(run, members, router.cancel)
        self.followers = FollowService(run, self.operator, lambda: "the script decides each step")
        code = code_digest(problem.factory)
        recipe = Recipe("loop", experiment.seed, experiment.listed, args=problem.args, code=code)
        self.workers = WorkerService(
            run,
            members,
            welcomer=Welcomer(run, port, recipe, point_bytes=0, start=b"", shares=True),
            deliveries=router,
            problem=None,
            on_join=router.joined,
            on_cancelled=self.operator.acknowledged,
        )

    async def _in_background(self) -> None:
        await self._router.listen(self._from_script)

    def _tick(self) -> None:
        self._members.schedules.top_up()
        self._ranks.close_silent(time.monotonic())
        self._router.report_saved_steps()

    async def save(self, hurried: Callable[[], bool]) -> None:
        assert self.outcome.ending is not None
        status, reason, error = self.outcome.ending
        if status == "stopped" and not hurried():  # by an operator, and not by the launcher
            self._router.report_stop(reason or status)
        for session in self._ranks:
            self._members.close_accounts(session)
        await asyncio.to_thread(self._run.finish, status, reason)
        if error:
            raise error
