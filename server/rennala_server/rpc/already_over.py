"""What stands in for the server of a finished run: it tells each worker that calls to go home."""

import asyncio
import logging
from contextlib import suppress

from rennala_proto import rennala_pb2 as pb
from rennala_server.rpc.worker_service import EOF, Context

log = logging.getLogger("rennala")

_FOR_THE_LISTED, _FOR_OTHERS = 10.0, 2.0  # seconds to wait after the last call


class AlreadyOver:
    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._told: set[str] = set()
        self._called = asyncio.Event()

    async def control(self, _: object, context: Context) -> None:
        if (first := await context.read()) is not EOF:
            finish = pb.Finish(why=pb.Finish.ENDED, reason="it had already finished")
            await context.write(pb.ToWorker(finish=finish))
            self._told.add(first.hello.identity)
            self._called.set()

    async def describe(self, _: object, context: Context) -> None:
        """With nothing to ask, so that a worker with data of its own goes on to `control`."""

    async def until_all_are_told(self) -> None:
        log.info("telling any worker that calls within %g s", _FOR_THE_LISTED)
        with suppress(TimeoutError):
            while True:
                patience = _FOR_THE_LISTED if len(self._told) < self._workers else _FOR_OTHERS
                await asyncio.wait_for(self._called.wait(), patience)
                self._called.clear()
