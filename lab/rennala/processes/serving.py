"""Runs a server in this process, for `rennala server` or for a launcher."""

import gc
import json
import os
import select
import signal
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from rennala.console import log
from rennala.processes.forking import shield_from_forks
from rennala.processes.orders import News, ServerOrders, credentials_in
from rennala.processes.reference import reference_fingerprints
from rennala.processes.runtime import BAD_INPUT, FAILED, INTERRUPTED, run_loop
from rennala.view import View
from rennala_core.errors import InputError, RunError
from rennala_core.folder.summary import Status
from rennala_core.spec.loading import from_document
from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address
from rennala_server.hosted_loop import ScriptProcess
from rennala_server.members.fingerprints import Reference
from rennala_server.server import Observer, Server, ServerSettings

_OBJECTS_A_WORKER = 16  # the garbage collector's allowance for each worker in a round
_SHORTEST_PATIENCE = 300.0  # seconds, for one call of the factory and one gradient


class Display(Observer):
    """Shows the server's address and progress on standard error."""

    def __init__(self, quiet: bool = False) -> None:
        self._view = None if quiet else View()

    def bound(self, address: Address) -> None:
        shield_from_forks(address.port)

    def listening(self, address: Address) -> None:
        log.info("listening on %s", address)

    def progress(self, status: pb.RunStatus) -> None:
        if self._view:
            with suppress(OSError):  # a closed terminal is no reason to lose a run
                self._view.show(status)

    def close(self) -> None:
        if self._view:
            with suppress(OSError):
                self._view.close()


def serve(settings: ServerSettings, display: Display, *, trusts_workers: bool = False) -> bool:
    """Serves the run until it ends, and returns whether a signal stopped it."""
    server = Server(settings, display, _reference(settings, trusts_workers=trusts_workers))
    # A round makes objects for each worker, and frees them all at its end. Raise the threshold so
    # that they do not trigger a collection.
    gc.set_threshold(max(gc.get_threshold()[0], _OBJECTS_A_WORKER * settings.experiment.size))
    with closing(display):
        run_loop(server.run())
    return server.signal is not None


def send_workers_home(settings: ServerSettings) -> None:
    """Listens briefly for a run that has already finished, to tell waiting workers to exit."""
    with suppress(InputError):  # failing to listen does no harm to a finished run
        run_loop(Server(settings, Display(quiet=True), _reference(settings)).send_workers_home())


def _reference(settings: ServerSettings, *, trusts_workers: bool = False) -> Reference:
    patience = max(settings.experiment.stall_timeout, _SHORTEST_PATIENCE)
    return Reference(partial(reference_fingerprints, settings.folder, patience), trusts_workers)


class _Messenger(Display):
    """A display that also sends news to the launcher, as lines of JSON on a socket."""

    def __init__(self, pipe: int, quiet: bool) -> None:
        super().__init__(quiet)
        self._pipe = os.fdopen(pipe, "w")

    def listening(self, address: Address) -> None:
        super().listening(address)
        self.tell(News(address=str(address)))

    def started(self, epoch: float) -> None:
        self.tell(News(epoch=epoch))

    def fault_is_due(self, round: int) -> None:
        self.tell(News(round=round))

    def ending_for(self, number: signal.Signals) -> tuple[Status, str]:
        """The launcher says why, just before it sends a signal of its own."""
        if not select.select([self._pipe], [], [], 0)[0]:
            return super().ending_for(number)
        said = os.read(self._pipe.fileno(), 1 << 16)
        return tuple(json.loads(said)) if said else super().ending_for(number)

    def tell(self, news: News) -> None:
        print(json.dumps(news), file=self._pipe, flush=True)


def serve_for_launcher(orders: ServerOrders) -> int:
    """Runs in the launcher's child, and returns the exit code. Errors are sent as news."""
    has_own_progress = bool(orders.script or orders.feed)
    messenger = _Messenger(orders.pipe, quiet=orders.quiet or has_own_progress)
    try:
        settings = ServerSettings(
            experiment=from_document(orders.experiment, "experiment", Path(orders.folder)),
            folder=Path(orders.folder),
            listen=Address.parse(orders.listen),
            resume=orders.resume,
            epoch=orders.epoch,
            token=orders.token,
            credentials=credentials_in(orders.key),
            metrics=Address.parse(orders.metrics) if orders.metrics else None,
            device=orders.device,
            evaluates=orders.evaluates,
            launched=True,
            script=ScriptProcess(*orders.script) if orders.script else None,
            feed=Path(orders.feed) if orders.feed else None,
        )
        return (
            INTERRUPTED if serve(settings, messenger, trusts_workers=orders.trusts_workers) else 0
        )
    except InputError as error:
        messenger.tell(News(bad_input=str(error)))
        return BAD_INPUT
    except RunError as error:
        messenger.tell(News(failure=str(error)))
        return FAILED
