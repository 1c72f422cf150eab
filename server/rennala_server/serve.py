"""The server's life: listen, open the run, train, save, and send the workers home."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import grpc
from grpc_health.v1.health import aio as health
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.plugins import in_thread
from rennala_core.problems.task import Task, keeps_data_at_workers
from rennala_core.spec.experiment import Experiment
from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address, check_free
from rennala_proto.credentials import Credentials
from rennala_proto.options import server_options
from rennala_server.gathering import Gathering
from rennala_server.opening import open_run
from rennala_server.operator_service import OperatorService
from rennala_server.routes import Routes
from rennala_server.training import Ending, Training
from rennala_server.watchdog import Watchdog
from rennala_server.worker_service import WorkerService

if TYPE_CHECKING:
    from rennala_server.metrics import Metrics

log = logging.getLogger("rennala")

T = TypeVar("T")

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
    credentials: Credentials | None = None
    insecure: bool = False
    metrics: Address | None = None


class Observer:
    """Whoever started the server hears from it through these."""

    def listening(self, address: Address) -> None: ...

    def started(self, epoch: float) -> None: ...

    def progress(self, status: pb.RunStatus) -> None: ...


class Server:
    def __init__(self, settings: Settings, observer: Observer) -> None:
        self._settings = settings
        self._observer = observer
        self._health = health.HealthServicer()  # which starts as SERVING
        self._metrics: Metrics | None = None
        self.signal: signal.Signals | None = None  # that stopped the run

    async def run(self) -> None:
        """How the run ended is in its summary. Raises what made it fail, if it failed."""
        settings, experiment = self._settings, self._settings.experiment
        self._on_signal(lambda: None)
        gathering = Gathering(experiment)
        self._routes = Routes(gathering, settings.credentials is not None, settings.token)
        server = grpc.aio.server(handlers=list(self._routes.services()), options=server_options())
        add_HealthServicer_to_server(self._health, server)
        address = self._bind(server)
        if settings.metrics:
            from rennala_server.metrics import Metrics

            self._metrics = Metrics(settings.metrics)
            log.info("metrics at http://%s/metrics", self._metrics.address)
        resumed = settings.resume and (settings.folder / files.CHECKPOINT).exists()
        encoding = RunFolder(settings.folder).encoding if resumed else None
        try:
            if gathers := keeps_data_at_workers(experiment) and encoding is None:
                await self._listen(server, address)
                if not (encoding := await self._unless_signalled(gathering.agreed)):
                    return
            gathering.agreed.cancel()
            making = asyncio.wrap_future(in_thread(lambda: Task(experiment, encoding)))
            if task := await self._unless_signalled(making):
                await self._host(task, None if gathers else (server, address))
        finally:
            await server.stop(grace=0.2)

    async def _unless_signalled(self, future: asyncio.Future[T]) -> T | None:
        self._on_signal(future.cancel)
        await asyncio.wait([future])
        return None if future.cancelled() else future.result()

    async def _listen(self, server: grpc.aio.Server, address: Address) -> None:
        await server.start()
        self._observer.listening(address)

    async def _host(self, task: Task, unstarted: tuple[grpc.aio.Server, Address] | None) -> None:
        settings = self._settings
        for note in task.notes:
            log.log(logging.WARNING if note.startswith("warning") else logging.INFO, "%s", note)
        training = Training(
            open_run(settings.experiment, task, settings.folder, settings.resume, settings.epoch)
        )
        watchdog, operator = Watchdog(training, self._observer.started), OperatorService(training)
        workers = WorkerService(training, task, watchdog.tick, operator.acknowledged)
        self._routes.open(workers, operator, training.fail)
        self._on_signal(lambda: training.end("stopped", "interrupted by a signal"))
        try:
            if unstarted:
                await self._listen(*unstarted)
            await self._train(training, watchdog, operator)
            await self._health.enter_graceful_shutdown()
            for session in training.places:
                training.close_accounts(session)
            await asyncio.to_thread(_save, training)
        finally:
            # Only now: were the server killed while saving, it would need its workers again.
            self._say_farewell(training, workers)
            operator.saved.set()
            await self._hang_up(training)

    def _bind(self, server: grpc.aio.Server) -> Address:
        listen, credentials = self._settings.listen, self._settings.credentials
        if credentials and credentials.role != "server":
            raise InputError(f"--credentials is the {credentials.role}'s key; use server.key")
        check_free(listen)
        if not (credentials or self._settings.insecure or listen.is_loopback):
            raise InputError(
                f"--listen {listen} is open to other machines: give --credentials server.key "
                "(see `rennala credentials`), or --insecure on a network that you trust"
            )
        try:
            if credentials:
                return listen._replace(
                    port=server.add_secure_port(str(listen), credentials.for_server())
                )
            return listen._replace(port=server.add_insecure_port(str(listen)))
        except RuntimeError:
            remedy = "check that the key file is whole, or " * bool(credentials)
            raise InputError(
                f"cannot listen on {listen}; {remedy}choose another --listen"
            ) from None

    def _on_signal(self, stop: Callable[[], object]) -> None:
        def handle(number: signal.Signals) -> None:
            self.signal = self.signal or number
            stop()

        for number in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(number, handle, number)
        if self.signal:  # it came between two stages
            stop()

    async def _train(
        self, training: Training, watchdog: Watchdog, operator: OperatorService
    ) -> None:
        shown = 0.0
        try:
            while not training.ending:
                watchdog.tick()
                if time.monotonic() - shown > 0.25 + training.experiment.size / 1000:
                    shown = time.monotonic()
                    self._observer.progress(status := operator.snapshot())
                    if self._metrics:
                        self._metrics.status = status
                with suppress(TimeoutError):
                    await asyncio.wait_for(training.ended.wait(), _TICK)
        except Exception as error:
            training.fail(error)

    def _say_farewell(self, training: Training, workers: WorkerService) -> None:
        status = training.ending.status if training.ending else "failed"
        paused = self.signal == signal.SIGTERM and status == "stopped"
        why = pb.Finish.PAUSED if paused else pb.Finish.ENDED
        workers.farewell.set_result(farewell := pb.Finish(why=why, reason=status))
        for session in training.places:
            session.send(pb.ToWorker(finish=farewell))

    async def _hang_up(self, training: Training) -> None:
        deadline = time.monotonic() + _FAREWELL_SECONDS
        while (training.places.by_key or training.places.waiting) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for session in training.places:
            training.places.release(session)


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
            training.ending = Ending("failed", str(failure), failure)
            with suppress(RunError):
                journal.mark("failed", str(failure))
            raise
    if error:
        raise error
