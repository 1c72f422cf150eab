"""Dialling the server again, until the run has ended or the wait is too long."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable

from rennala_core.errors import RunError
from rennala_core.network.flow import redial_gap
from rennala_proto import rennala_pb2 as pb
from rennala_proto.dialing import Dialer
from rennala_worker.control_stream import Finished, Lost

log = logging.getLogger("rennala")

_KEY_CHECK_GAP = 5.0  # seconds; a check takes a round trip, during which the server may be back


class Redialler:
    """Waits for ever for a first connection, and for the run's `stall_timeout` for a later one.

    With `wait`, it waits that long for the first and no less for the others, and then fails.
    """

    def __init__(self, dialer: Dialer, wait: float | None = None) -> None:
        self._dialer, self._address = dialer, dialer.address
        self._patience = math.inf if wait is None else wait
        self._wait, self._was_welcomed = wait, False
        self._lost_at: float | None = None
        self._paused = False
        self._next_key_check = 0.0

    def welcomed(self, welcome: pb.Welcome) -> None:
        self._patience = max(welcome.patience, self._wait or 0.0)
        self._lost_at, self._paused = None, False
        self._next_key_check, self._was_welcomed = math.inf, True

    async def run(self, connect: Callable[[], Awaitable[None]]) -> None:
        """Returns when the run has ended."""
        while True:
            try:
                return await connect()
            except Finished as finished:
                if finished.finish.why == pb.Finish.DROPPED:
                    raise RunError(
                        f"the server dropped this worker: {finished.finish.reason}"
                    ) from None
                if finished.finish.why == pb.Finish.ENDED:
                    return log.info("the run has ended: %s", finished.finish.reason)
                self._paused, reason = True, "it has saved and stopped"
            except Lost as lost:
                reason = str(lost)
                if time.monotonic() >= self._next_key_check:
                    self._next_key_check = time.monotonic() + _KEY_CHECK_GAP * self._was_welcomed
                    await asyncio.to_thread(self._dialer.check_keys)
            if self._lost_at is None:
                self._lost_at = time.monotonic()
                self._next_key_check = min(self._next_key_check, self._lost_at + _KEY_CHECK_GAP)
                log.info("waiting for the server at %s (%s)", self._address, reason)
            waited = time.monotonic() - self._lost_at
            if waited > self._patience:
                if self._paused and self._wait is None:
                    return None
                raise RunError(f"no server at {self._address} for {waited:.0f} s ({reason})")
            await asyncio.sleep(redial_gap(waited))
