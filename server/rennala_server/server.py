"""Runs a server from start to end: listen, open the run, train, save, and dismiss the workers."""

import asyncio
import logging
import signal
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import grpc
from grpc_health.v1.health import aio as health
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server

from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.model_feed import ModelFeed
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.summary import Status
from rennala_core.folder.tensors import load_provenance
from rennala_core.network.conditions import Conditions
from rennala_core.plugins import in_thread
from rennala_core.problems.task import Task
from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.experiment import Experiment, keeps_data_at_workers
from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address, check_free
from rennala_proto.credentials import Credentials
from rennala_proto.options import server_options
from rennala_proto.relay import Relay
from rennala_server.host import Host
from rennala_server.hosted_loop import HostedLoop, ScriptProcess
from rennala_server.hosted_run import HostedRun
from rennala_server.members.fingerprints import Reference
from rennala_server.rpc.already_over import AlreadyOver
from rennala_server.rpc.data_agreement import DataAgreement
from rennala_server.rpc.routes import Routes
from rennala_server.run.loop_run import LoopRun
from rennala_server.run.open_run import open_run
from rennala_server.signals import stop_signals

if TYPE_CHECKING:
    from rennala_server.rpc.metrics import Metrics

log = logging.getLogger("rennala")

T = TypeVar("T")


@dataclass(frozen=True)
class ServerSettings:
    """What the command line or the launcher tells a server."""

    experiment: Experiment
    folder: Path
    listen: Address
    resume: bool = False
    epoch: float | None = None  # the run clock's zero, if it kept going while the server was down
    token: str | None = field(default=None, repr=False)  # if set, every worker must present it
    credentials: Credentials | None = None
    insecure: bool = False  # admit anyone, without credentials
    metrics: Address | None = None  # where to serve Prometheus metrics
    device: str | None = None  # to evaluate on
    evaluates: bool = True
    launched: bool = False  # a launcher started this process, and can kill and freeze it
    script: ScriptProcess | None = None  # if a script's own loop takes the steps
    feed: Path | None = None  # for each round's model, if a script's loop follows the run


class Observer:
    """Callbacks through which the server reports to whoever started it. Most do nothing."""

    def bound(self, address: Address) -> None:
        """The server has claimed this address, but does not answer yet."""

    def listening(self, address: Address) -> None:
        """The server answers calls."""

    def started(self, epoch: float) -> None:
        """Training has begun. `epoch` is the monotonic clock's reading at the run's time 0."""

    def fault_is_due(self, round: int) -> None:
        """This round has ended, and a fault of the server's process was waiting for its end."""

    def progress(self, status: pb.RunStatus) -> None:
        """The run's status, a few times a second."""

    def ending_for(self, number: signal.Signals) -> tuple[Status, str]:
        """Returns the status and the reason of a run that this signal has interrupted."""
        return "stopped", f"interrupted by {number.name}"


class Server:
    """Owns the gRPC server and the signal handlers, and hosts one run.

    `reference` says how to learn the fingerprints that joining workers should have.
    """

    def __init__(self, settings: ServerSettings, observer: Observer, reference: Reference) -> None:
        self._settings = settings
        self._reference = reference
        self._observer = observer
        self._health = health.HealthServicer()  # which starts as SERVING
        self._metrics: Metrics | None = None
        self._relay: Relay | None = None  # a relay in front of gRPC, which emulates `server_link`
        self.signal: signal.Signals | None = None  # the signal that stopped the run

    async def run(self) -> None:
        """Serves the run until it ends. The run's summary then says how it ended.

        If the run failed, this raises the error that made it fail.
        """
        settings = self._settings
        experiment = self._settings.experiment
        # For now a signal is only noted. The next stage acts on it.
        self._on_signal(lambda: None)
        agreement = DataAgreement(experiment)
        server = self._new_server(agreement)
        add_HealthServicer_to_server(self._health, server)
        address = await self._bind(server)
        self._observer.bound(address)
        if settings.metrics:
            from rennala_server.rpc.metrics import Metrics

            self._metrics = Metrics(settings.metrics, settings.folder)
            log.info("metrics at http://%s/metrics", self._metrics.address)
        if settings.script:
            try:
                return await self._host_loop(settings.script, address, server)
            finally:
                await self._close(server)
        resumed = settings.resume and (settings.folder / files.CHECKPOINT).exists()
        encoding = RunFolder(settings.folder).encoding if resumed else None
        provenance = load_provenance(settings.folder) if resumed else None
        try:
            # If the data stays at the workers, they must describe it before a model can be built.
            needs_agreement = keeps_data_at_workers(experiment) and encoding is None
            if needs_agreement:
                await self._listen(server, address)
                if not (encoding := await self._unless_signalled(agreement.agreed)):
                    return None
            agreement.close()
            making = asyncio.wrap_future(
                in_thread(lambda: Task(experiment, encoding, settings.device, provenance))
            )
            if task := await self._unless_signalled(making):
                await self._host(task, address, None if needs_agreement else server)
        finally:
            await self._close(server)

    async def send_workers_home(self) -> None:
        """Tells each worker that calls that the run has already finished.

        This replaces `run` when a finished run is started again, perhaps along with its workers.
        """
        experiment = self._settings.experiment
        server = self._new_server(DataAgreement(experiment))
        over = AlreadyOver(experiment.listed)
        self._routes.open_as_over(over)
        address = await self._bind(server)
        try:
            await self._listen(server, address)
            await self._unless_signalled(asyncio.ensure_future(over.until_all_are_told()))
        finally:
            await self._close(server)

    async def _close(self, server: grpc.aio.Server) -> None:
        await server.stop(grace=0.2)
        if self._relay:
            self._relay.close()

    def _new_server(self, agreement: DataAgreement) -> grpc.aio.Server:
        settings = self._settings
        self._routes = Routes(agreement, settings.credentials is not None, settings.token)
        return grpc.aio.server(handlers=list(self._routes.services()), options=server_options())

    async def _unless_signalled(self, future: asyncio.Future[T]) -> T | None:
        """Returns the future's result, or None if a stop signal comes first."""
        self._on_signal(future.cancel)
        await asyncio.wait([future])
        return None if future.cancelled() else future.result()

    async def _listen(self, server: grpc.aio.Server, address: Address) -> None:
        await server.start()
        self._observer.listening(address)
        if address.host == "0.0.0.0":
            log.info(
                "gRPC takes 0.0.0.0 to mean IPv6 addresses too; to avoid that, name an address"
            )

    async def _host(self, task: Task, address: Address, unstarted: grpc.aio.Server | None) -> None:
        """Opens the run, trains and saves. `unstarted` is the gRPC server, if not yet listening."""
        settings = self._settings
        if not settings.evaluates:
            task.stop_evaluating("warning: the server crashed, and goes on without evaluating")
        run = open_run(
            task,
            settings.folder,
            settings.resume,
            settings.epoch,
            settings.launched,
        )
        if settings.feed:
            run.recorder.feed(ModelFeed(settings.feed), run.learner.model, run.rounds_done)
        host = HostedRun(
            run, address.port, self._reference, self._started, self._observer.fault_is_due
        )
        await self._serve(host, address, unstarted)

    async def _host_loop(
        self, script: ScriptProcess, address: Address, server: grpc.aio.Server
    ) -> None:
        """Serves a script that keeps its own loop, and whose process is waiting for a server."""
        settings = self._settings
        streams = await script.connect()
        run = LoopRun(settings.experiment, settings.folder, settings.epoch)
        host = HostedLoop(
            run, address.port, script, streams, self._started, self._observer.fault_is_due
        )
        await self._serve(host, address, server)

    async def _serve(self, host: Host, address: Address, unstarted: grpc.aio.Server | None) -> None:
        if self._settings.launched:
            host.keep_listed_ranks()
        self._routes.open(host.workers, host.operator, host.followers, host.outcome.fail)

        def interrupt() -> None:
            assert self.signal is not None
            host.outcome.end(*self._observer.ending_for(self.signal))

        self._on_signal(interrupt)
        try:
            if unstarted:
                await self._listen(unstarted, address)
            await host.train(self._show)
            await self._health.enter_graceful_shutdown()
            await host.save(hurried=lambda: self.signal is not None)
        finally:
            # Workers go only after the save. A server that dies while saving needs them again.
            await host.say_farewell(may_return=self.signal in (signal.SIGTERM, signal.SIGHUP))

    def _started(self, epoch: float) -> None:
        self._observer.started(epoch)
        if self._relay:
            self._relay.update(epoch)

    def _show(self, status: pb.RunStatus) -> None:
        self._observer.progress(status)
        if self._metrics:
            self._metrics.show(status)

    async def _bind(self, server: grpc.aio.Server) -> Address:
        """Claims the port, and returns the address that workers should dial.

        Under `server_link` a relay takes that address, and gRPC listens behind it on loopback.
        """
        listen = self._settings.listen
        credentials = self._settings.credentials
        if credentials and credentials.role != "server":
            raise InputError(f"--credentials is the {credentials.role}'s key; use server.key")
        check_free(listen)
        is_private = not (credentials or self._settings.insecure)
        if is_private and not listen.is_loopback:
            raise InputError(
                f"--listen {listen} is open to other machines: give --credentials server.key "
                "(see `rennala credentials`), or --insecure on a network that you trust"
            )
        experiment = self._settings.experiment
        inner = Address("127.0.0.1", 0) if experiment.server_link else listen
        try:
            if credentials:
                port = server.add_secure_port(str(inner), credentials.for_server())
            else:
                port = server.add_insecure_port(str(inner))
            if is_private:
                self._routes.admit_only_own_user(port)
            if not experiment.server_link:
                return listen._replace(port=port)
            inner = inner._replace(port=port)
            self._observer.bound(inner)  # gRPC's own port. `run` reports the relay's
            conditions = Conditions(experiment.server_link, experiment.seed)
            rng = rng_for(experiment.seed, Purpose.JITTER)
            self._relay = Relay(inner, conditions, rng, own_user_only=is_private)
            return await self._relay.start(listen)
        except (RuntimeError, OSError):
            remedy = "check that the key file is whole, or " if credentials else ""
            raise InputError(
                f"cannot listen on {listen}; {remedy}choose another --listen"
            ) from None

    def _on_signal(self, stop: Callable[[], object]) -> None:
        """Makes `stop` the response to a stop signal. Each stage of `run` sets its own."""

        def handle(number: signal.Signals) -> None:
            self.signal = self.signal or number
            stop()

        for number in stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, handle, number)
        if self.signal:  # the signal came between two stages
            stop()
