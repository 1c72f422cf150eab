"""The server's life: listen, open the run, train, save, and send the workers home."""

import asyncio
import logging
import signal
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from rennala_core.errors import InputError, RunError
from rennala_core.problems.task import Task
from rennala_core.spec.experiment import Experiment
from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address, check_free
from rennala_proto.options import server_options
from rennala_server.opening import open_run
from rennala_server.operator_service import OperatorService
from rennala_server.routes import Routes
from rennala_server.training import Training
from rennala_server.watchdog import Watchdog
from rennala_server.worker_service import WorkerService

log = logging.getLogger("rennala")

_TICK = 0.05
_FAREWELL_SECONDS = 2.0


@dataclass(frozen=True)
class Settings:
    experiment: Experiment
    folder: Path
    listen: Address
    resume: bool = False
    epoch: float | None = None  # of a run whose clock kept going while the server was down
    token: str | None = field(default=None, repr=False)


class Observer:
    """Whoever started the server hears from it through these."""

    def listening(self, address: Address) -> None: ...

    def started(self, epoch: float) -> None: ...

    def progress(self, status: pb.RunStatus) -> None: ...


class Server:
    def __init__(self, settings: Settings, observer: Observer) -> None:
        self._settings = settings
        self._observer = observer
        self.signal: signal.Signals | None = None  # that stopped the run

    async def run(self) -> None:
        """How the run ended is in its summary. Raises what made it fail, if it failed."""
        settings = self._settings
        task = Task(settings.experiment)
        for note in task.notes:
            log.warning(note)
        server = grpc.aio.server(options=server_options())
        address = self._bind(server)
        training = Training(
            open_run(settings.experiment, task, settings.folder, settings.resume, settings.epoch)
        )
        watchdog, operator = Watchdog(training, self._observer.started), OperatorService(training)
        workers = WorkerService(training, task, watchdog.tick, operator.acknowledged)
        server.add_generic_rpc_handlers(
            Routes(settings.token, training.fail).handlers(workers, operator)
        )
        for number in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(number, self._stop, training, number)
        await server.start()
        try:
            self._observer.listening(address)
            await self._train(training, watchdog, operator)
            for session in training.places:
                training.close_accounts(session)
            await asyncio.to_thread(_save, training)
        finally:
            # Only now: were the server killed while saving, it would need its workers again.
            self._say_farewell(training, workers)
            operator.saved.set()
            await self._hang_up(server, training)

    def _bind(self, server: grpc.aio.Server) -> Address:
        listen = self._settings.listen
        check_free(listen)
        try:
            return listen._replace(port=server.add_insecure_port(str(listen)))
        except RuntimeError:
            raise InputError(f"cannot listen on {listen}; choose another --listen") from None

    def _stop(self, training: Training, number: signal.Signals) -> None:
        if not training.ending:
            self.signal = number
            training.end("stopped", f"interrupted by {number.name}")

    async def _train(
        self, training: Training, watchdog: Watchdog, operator: OperatorService
    ) -> None:
        shown = 0.0
        try:
            while not training.ending:
                watchdog.tick()
                if time.monotonic() - shown > 0.25 + training.experiment.size / 1000:
                    shown = time.monotonic()
                    self._observer.progress(operator.snapshot())
                with suppress(TimeoutError):
                    await asyncio.wait_for(training.ended.wait(), _TICK)
        except Exception as error:
            training.fail(error)

    def _say_farewell(self, training: Training, workers: WorkerService) -> None:
        why = pb.Finish.PAUSED if self.signal == signal.SIGTERM else pb.Finish.ENDED
        workers.farewell = pb.Finish(why=why, reason=(training.ending or ["failed"])[0])
        for session in training.places:
            session.send(pb.ToWorker(finish=workers.farewell))

    async def _hang_up(self, server: grpc.aio.Server, training: Training) -> None:
        deadline = time.monotonic() + _FAREWELL_SECONDS
        while (training.places.by_key or training.places.waiting) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for session in training.places:
            training.places.release(session)
        await server.stop(grace=0.2)


def _save(training: Training) -> None:
    assert training.ending is not None
    recorder, (status, reason, error) = training.recorder, training.ending
    recorder.close()
    with closing(recorder.journal) as journal:
        try:
            if recorder.error:
                raise recorder.error  # the logs may stop short, so no checkpoint can follow them
            journal.finish(training.model, status, reason)
        except Exception as failure:
            with suppress(RunError):
                journal.mark("failed", str(failure))
            raise
    if error:
        raise error
