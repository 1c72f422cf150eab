"""Follows a server's status and logs for the live page, through outages and restarts."""

import asyncio
import time
from contextlib import suppress

import grpc
import numpy as np

from rennala.dashboard.history import History
from rennala.dashboard.series import Binned
from rennala.operator_errors import explain
from rennala_proto import rennala_pb2 as pb
from rennala_proto.dialing import Dialer
from rennala_proto.rennala_pb2_grpc import OperatorStub

TIMEOUT = 20.0  # seconds for a call
_OVERDUE = 3.0  # seconds without a status, which comes every second
_PAUSE = 1.0  # seconds before dialling again


class Follower:
    """Holds the latest that is known about the run. Each change raises `version` by one."""

    def __init__(self, dialer: Dialer) -> None:
        self.dialer = dialer
        self.update = pb.Update()
        self.before = pb.RunStatus()  # the status before the one in `update`
        self.history = History(0, 0)
        self.power = Binned(0)  # the work that each worker's power allowed, over time
        self.outage: str | None = "connecting to the server"  # why the page is not current
        self.version = 1
        self._heard = time.monotonic()  # when the last status came
        self._changed = asyncio.Event()

    @property
    def silence(self) -> str | None:
        """Says that the server's updates are overdue, as when it is frozen or cut off."""
        seconds = time.monotonic() - self._heard
        if seconds < _OVERDUE * max(1.0, len(self.update.status.workers) / 1000):
            return None
        return f"the server has sent nothing for {seconds:,.0f} s, so it may be frozen or cut off"

    async def change_from(self, version: int, patience: float) -> None:
        """Waits up to `patience` seconds for a version other than this one."""
        if version == self.version:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), patience)

    async def follow_for_ever(self) -> None:
        while True:
            # Use a new channel each time, since an old one would back off ever longer between
            # dials.
            async with self.dialer.channel() as channel:
                try:
                    await self._follow(OperatorStub(channel))
                except grpc.RpcError as error:
                    self._announce(str(await asyncio.to_thread(explain, error, self.dialer)))
                except (ValueError, KeyError, IndexError, TypeError) as error:
                    self._announce(f"the server's logs cannot be read: {error!r}")
            await asyncio.sleep(_PAUSE)

    async def _follow(self, stub: OperatorStub) -> None:
        """Reads one stream of updates into a new history.

        Each stream sends the logs from their first line, since a restart cuts them back to the
        checkpoint.
        """
        status = await stub.Status(pb.StatusRequest(), timeout=TIMEOUT)
        history = History(len(status.workers), status.listed)
        async for update in stub.Follow(pb.FollowRequest()):
            if len(update.status.workers) > len(status.workers):
                return  # a spare rank was taken, and the history needs a lane for it
            history.take_in(update)
            if update.HasField("status"):
                self._show(update, history)
            elif self.outage:
                self._announce(f"reading the run's history: {history.last_round_at:,.0f} s")

    def _show(self, update: pb.Update, history: History) -> None:
        """Publishes a new status, and records each worker's work since the previous status."""
        before = self.update.status
        status = update.status
        if update.run != self.update.run or len(status.workers) != len(before.workers):
            before = status
            self.power = Binned(len(status.workers))
        elif status.started and status.time > before.time and not self.outage:
            now, then = update.work, self.update.work
            seconds = status.time - before.time
            # An unthrottled worker has no scheduled work, so its measured speed stands in.
            work = [
                now[n] - then[n] if n in now and n in then else seconds * history.speeds.get(n, 0.0)
                for n in range(len(status.workers))
            ]
            self.power.add(before.time, status.time, slice(None), np.array(work))
        self._heard = time.monotonic()
        self.before = before
        self.update = update
        self.history = history
        self._announce(None)

    def _announce(self, outage: str | None) -> None:
        """Begins a new version, and wakes the requests that wait for one."""
        self.outage = outage
        self.version += 1
        self._changed.set()
        self._changed = asyncio.Event()
