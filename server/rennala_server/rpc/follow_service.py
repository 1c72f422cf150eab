"""Streams a run's logs and status to a dashboard. It costs nothing while nobody follows."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import grpc

from rennala_core.errors import printable
from rennala_core.folder import files
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.ranks import Refusal
from rennala_server.rpc.operator_service import OperatorService
from rennala_server.rpc.worker_service import Context
from rennala_server.run.base import BaseRun

_LOGS = {"rounds": files.ROUNDS, "events": files.EVENTS, "metrics": files.METRICS}
_PIECE = 1 << 16  # bytes of each log in one message
_FOLLOWERS = 16  # the most that may follow at once


@dataclass
class FollowService:
    """Serves `Follow`. `waits_for` returns, in words, what the current round is waiting for."""

    run: BaseRun
    operator: OperatorService
    waits_for: Callable[[], str]
    followers: int = 0

    async def follow(self, request: pb.FollowRequest, context: Context) -> None:
        if self.followers >= _FOLLOWERS:
            raise Refusal(grpc.StatusCode.RESOURCE_EXHAUSTED, "too many dashboards follow this run")
        self.followers += 1
        try:
            await self._stream(context)
        except OSError as error:
            raise Refusal(grpc.StatusCode.ABORTED, f"cannot read the logs: {error}") from None
        finally:
            self.followers -= 1

    async def _stream(self, context: Context) -> None:
        """Sends the log files from their start, and then what is new, until the run is saved.

        The status goes only with an update that has caught up with the files.
        """
        run = self.run
        saved = self.operator.saved
        notes_sent = 0
        context.set_compression(grpc.Compression.Deflate)
        with ExitStack() as stack:
            folder = run.folder
            logs = {f: stack.enter_context((folder / name).open("rb")) for f, name in _LOGS.items()}
            while True:
                is_last = saved.is_set()
                pieces = await asyncio.to_thread(lambda: {f: logs[f].read(_PIECE) for f in logs})
                is_behind = any(len(piece) == _PIECE for piece in pieces.values())
                if is_behind:
                    await context.write(pb.Update(**pieces))  # type: ignore[arg-type]
                    continue
                notes = run.summary.notes[notes_sent:]
                ending = run.outcome.ending
                notes_sent += len(notes)
                status = self.operator.snapshot()
                reason = ending.reason if ending else None
                if is_last and run.summary.status != "running":  # saving can change the ending
                    status.status = run.summary.status
                    reason = run.summary.reason
                update = pb.Update(
                    status=status,
                    work={worker: power.work(status.time) for worker, power in run.powers.items()},
                    run=run.summary.id,
                    notes=list(map(printable, notes)),
                    waits_for="" if ending else self.waits_for(),
                    reason=printable(reason or ""),
                    folder=printable(str(folder.absolute())),
                    **pieces,
                )
                await context.write(update)
                if is_last:
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(saved.wait(), max(1.0, run.experiment.size / 1000))
