"""What the server does with any run: keep it going, save it, and send its workers home."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from rennala_core.folder.records import Event
from rennala_proto import rennala_pb2 as pb
from rennala_server.members import Members
from rennala_server.rpc.follow_service import FollowService
from rennala_server.rpc.operator_service import OperatorService
from rennala_server.rpc.worker_service import WorkerService
from rennala_server.run.base import BaseRun

_TICK = 0.05  # seconds between two looks at what depends on the time
_FAREWELL_SECONDS = 2.0  # the longest wait for workers to disconnect once they are told to


class Host(ABC):
    """Builds and connects all the parts that serve one run. No other object knows them all.

    The server calls `train`, `save` and `say_farewell`, in that order. `on_fault` is given the
    number of a round whose end triggers a fault of the server's own process.
    """

    workers: WorkerService
    operator: OperatorService
    followers: FollowService

    def __init__(self, run: BaseRun, on_fault: Callable[[int], None]) -> None:
        self.outcome = run.outcome
        self._base_run = run
        self._members = Members(run, on_fault)
        self._ranks = self._members.ranks

    def keep_listed_ranks(self) -> None:
        self._ranks.keep_before(self._base_run.experiment.listed)

    @abstractmethod
    async def _in_background(self) -> None:
        """Runs beside the gRPC handlers, and is cancelled when the run ends."""

    @abstractmethod
    def _tick(self) -> None:
        """Does what depends on the time."""

    @abstractmethod
    async def save(self, hurried: Callable[[], bool]) -> None:
        """Writes the run's last files, and raises the error that made it fail, if it failed.

        `hurried` says whether a signal has asked the server to stop.
        """

    async def train(self, show: Callable[[pb.RunStatus], None]) -> None:
        """Ticks until the run has ended, in any way. The gRPC handlers do the training meanwhile.

        `show` is given the status a few times a second, and less often in a large cluster.
        """
        shown = 0.0
        background = self.outcome.watch(asyncio.create_task(self._in_background()))
        try:
            while not self.outcome.ending:
                self._tick()
                if time.monotonic() - shown > 0.25 + self._ranks.size / 1000:
                    shown = time.monotonic()
                    show(self.operator.snapshot())
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.outcome.ended.wait(), _TICK)
        except Exception as error:
            self.outcome.fail(error)
        finally:
            background.cancel()
            self._base_run.record(Event(self._base_run.clock.now(), "end"))

    async def say_farewell(self, may_return: bool) -> None:
        """Tells the workers that the run is over, and gives them a moment to disconnect.

        With `may_return`, the workers of a stopped run are asked to wait for a restarted server.
        """
        ranks = self._ranks
        ending = self.outcome.ending
        status = ending.status if ending else "failed"
        why = pb.Finish.PAUSED if may_return and status == "stopped" else pb.Finish.ENDED
        self.workers.say_farewell(pb.Finish(why=why, reason=status))
        self.operator.run_saved()
        deadline = time.monotonic() + _FAREWELL_SECONDS
        # Wait while any session is open, or any worker is still waiting for a rank.
        while (ranks.by_key or ranks.waiting) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for session in ranks:
            ranks.remove(session)
