"""The launcher behind `rennala run`: it starts a server and its workers, and watches them.

The server is a child process, which sends its news on a socket. The launcher restarts a server that
dies, passes Ctrl-C on, and records how the run ended if the server could not.
"""

import json
import os
import select
import signal
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path

from rennala.console import log
from rennala.dashboard.listener import Listener
from rennala.folders import Destination
from rennala.interrupts import DeferredInterrupt
from rennala.processes.children import Child, how_it_ended
from rennala.processes.orders import (
    DashboardOrders,
    LauncherOrders,
    LaunchOptions,
    News,
    ServerOrders,
)
from rennala.processes.placement import LocalPlacement, Opening, Placement
from rennala.processes.ray_cluster import require_ray
from rennala.processes.runtime import BAD_INPUT, INTERRUPTED
from rennala.processes.server_faults import ServerFaults
from rennala.processes.ssh.commands import Hosts
from rennala.processes.ssh.placement import SshPlacement
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.summary import Status
from rennala_core.spec.cluster import powers_of
from rennala_core.spec.experiment import Experiment, method_of
from rennala_core.spec.loading import from_document, to_document
from rennala_proto.address import Address, check_free

_POLL = 0.02  # seconds between two checks of the children
_POLL_IN_MID_RUN = 0.1  # seconds; longer, because each check takes a core from a worker
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL)


@dataclass
class _Heard:
    """What the launcher knows of its server, across restarts."""

    address: str | None = None
    began_at: float | None = None  # when round 1 began, on the monotonic clock, or None before
    listening: bool = False  # whether the current server process is listening
    has_crashed: bool = False
    saved_rounds: int = -1  # the rounds that were saved at the last restart
    stuck_since: float = 0.0  # the time of the first restart from that round
    has_stalled: bool = False
    gone: set[int] = field(default_factory=set)  # the ranks whose exits have been logged
    error: InputError | RunError | None = None  # what the server reported
    workers_error: InputError | RunError | None = None  # set when too few workers are left


@dataclass
class Launch:
    """One run with real processes. The workers run here, unless `hosts` or `ray` is given."""

    experiment: Experiment
    destination: Destination
    _: KW_ONLY
    listen: Address | None = None
    metrics: Address | None = None
    ray: str | None = None
    device: str | None = None
    hosts: Hosts | None = None
    opening: Opening | None = None  # given if workers from outside may join
    dashboard: bool = False
    quiet: bool = True
    report: bool = True
    script_socket: str | None = None  # of a script whose own loop takes the steps
    script_computes: bool = False  # as worker 0, so that no process is started for that rank
    feed: str | None = None  # the folder of a `ModelFeed`, if a script's loop follows the run

    @staticmethod
    def of(experiment: Experiment, destination: Destination, options: LaunchOptions) -> "Launch":
        return Launch(
            experiment,
            destination,
            listen=Address.parse(options.listen) if options.listen else None,
            metrics=Address.parse(options.metrics) if options.metrics else None,
            ray=options.ray,
            device=options.device,
            hosts=Hosts.of(options),
            opening=Opening(*options.opening) if options.opening else None,
            dashboard=options.dashboard,
            quiet=False,
        )

    def run(self) -> None:
        """Runs until the server has ended for good. Raises `RunError` if the run has failed."""
        self._check_input()
        self._heard = _Heard()
        self._server: Child | None = None
        self._faults = ServerFaults(self.experiment, self.destination)
        self._page = Listener.open() if self.dashboard else None
        self._workers = self._placement()
        if self.device:  # workers get only the type, such as "cuda", and choose their own index
            self._workers.device = self.device.partition(":")[0]
        if self._page:  # print the URL now, or the server's live view would draw over it
            print(self._page.url, flush=True)
        # `_beyond_the_run` ends the live page, which must outlast the server and the workers.
        with DeferredInterrupt() as interrupt, ExitStack() as self._beyond_the_run:
            with ExitStack() as stack:
                stack.callback(self._workers.stop)
                stack.callback(lambda: self._server.end() if self._server else None)
                self._pipe, self._server_end = (end.detach() for end in socket.socketpair())
                stack.callback(os.close, self._pipe)
                stack.callback(os.close, self._server_end)
                code = self._watch(interrupt)
            self._conclude(code, interrupt.signal)

    def _placement(self) -> Placement:
        first = 1 if self.script_computes else 0
        if self.hosts:
            if self.ray:
                raise InputError("--hosts and --ray each place the workers; give one of the two")
            return SshPlacement(self.experiment, self.listen, self.hosts, first)
        if self.ray is None:
            return LocalPlacement(self.experiment, self.listen, self.opening, first)
        require_ray()
        from rennala.processes.ray_placement import RayPlacement

        return RayPlacement(self.experiment, self.listen, self.ray)

    def _check_input(self) -> None:
        """Checks what needs neither the data nor the user's factory, which the server loads."""
        if self.listen:
            check_free(self.listen)
        # These are built only to raise InputError now, before any process has been started.
        powers_of(self.experiment)
        method_of(self.experiment)
        self.experiment.method.build_update()

    def _watch(self, interrupt: DeferredInterrupt) -> int:
        """Starts the server, and polls the children until the run is over.

        Returns the last server's exit code.
        """
        self._start_server(resume=self.destination.resume)
        stopping = False
        while True:
            pause = _POLL if stopping else self._pause()
            code = self._server.exit_code if self._server else None
            self._read_news(0 if code is not None else pause)
            if code is not None and (stopping or not self._restart_after_death(code)):
                return code
            if not stopping and (interrupt.signal or self._workers_have_failed()):
                stopping = True
                # Python can lose a signal while it imports. A server that is still starting has
                # nothing to save, so the caller kills it. A server that listens has installed its
                # handlers, and is asked to stop.
                if self._server is None or not self._heard.listening:
                    return INTERRUPTED
                os.write(self._pipe, json.dumps(self._ending(interrupt.signal)).encode())
                self._server.signal(signal.SIGCONT)  # a fault may have frozen it
                self._server.signal(signal.SIGINT)
            if self._heard.began_at is not None and not stopping:
                now = time.monotonic() - self._heard.began_at
                # The experiment's faults may freeze or kill the server. A killed server is None.
                self._server = self._faults.apply(self._server, now)
                if self._faults.is_final:  # a fault has killed or frozen the server for good
                    return -signal.SIGKILL
                outage_is_over = self._server is None and not self._faults.keeps_server_down
                if outage_is_over and not self._start_again():
                    return -signal.SIGKILL

    def _ending(self, interrupted: int | None) -> tuple[Status, str]:
        """Returns the status and the reason of a run whose server the launcher stops."""
        if interrupted:
            return "stopped", f"interrupted by {signal.Signals(interrupted).name}"
        return "failed", str(self._heard.workers_error)

    def _pause(self) -> float:
        """Returns the seconds to wait for news, which never go past the server's next fault."""
        if (began_at := self._heard.began_at) is None:
            return _POLL
        until_next_fault = began_at + self._faults.next_time - time.monotonic()
        return max(0.0, min(until_next_fault, _POLL_IN_MID_RUN))

    def _restart_after_death(self, code: int) -> bool:
        """Restarts a server that has died, if that may help, and returns whether it did.

        A crash gets one restart. The likeliest cause is the user's evaluation code, so the new
        server does not evaluate, unless the setting `best` asks to keep the model with the best
        metric. A killed server is restarted as long as each server saves more rounds than the last.
        """
        folder = self.destination.folder
        heard = self._heard
        # A negative code is a signal. An exit with no error reported may be a crash too, even with
        # code 0, since the user's code can exit. A server that really finished has said so in the
        # summary, which is checked below.
        crashed = -code in _CRASHES or (code >= 0 and code != INTERRUPTED and not heard.error)
        killed = code == -signal.SIGKILL
        if not (killed or (crashed and not heard.has_crashed)):
            return False
        summary = RunFolder(folder).summary if (folder / files.SUMMARY).exists() else None
        if not summary or summary.status != "running":
            return False
        if killed and summary.rounds <= heard.saved_rounds:
            return False
        log.warning("the server %s; starting it again from its checkpoint", how_it_ended(code))
        heard.has_crashed |= crashed
        if self._server:
            self._server.end()
        return self._start_again()

    def _start_again(self) -> bool:
        """Starts the server from its checkpoint, and returns whether it did.

        Nothing is started if no server has saved a round for `stall_timeout`. A server that always
        dies before a round ends cannot tell by itself that the run has stalled.
        """
        heard = self._heard
        now = time.monotonic()
        if (rounds := RunFolder(self.destination.folder).summary.rounds) > heard.saved_rounds:
            heard.saved_rounds = rounds
            heard.stuck_since = now
        heard.has_stalled = now - heard.stuck_since > self.experiment.stall_timeout
        if not heard.has_stalled:
            self._start_server(resume=True)
        return not heard.has_stalled

    def _start_server(self, *, resume: bool) -> None:
        self._read_news(0)  # whatever the previous server sent before it died
        self._heard.listening = False
        orders = ServerOrders(
            experiment=to_document(self.experiment),
            folder=str(self.destination.folder),
            listen=self._heard.address or str(self._workers.listen),
            resume=resume,
            epoch=self._heard.began_at,
            metrics=str(self.metrics) if self.metrics else None,
            device=self.device,
            evaluates=bool(self.experiment.best) or not self._heard.has_crashed,
            token=self._workers.token,
            key=self._workers.key,
            trusts_workers=isinstance(self._workers, LocalPlacement) and not self.opening,
            pipe=self._server_end,
            quiet=self.quiet,
            script=(self.script_socket, self.script_computes) if self.script_socket else None,
            feed=self.feed,
        )
        self._server = Child(orders, fds=[self._server_end])

    def _start_the_others(self, address: str) -> None:
        """Starts the live page and the workers, once the server's address is known."""
        if self._page:
            with self._page.socket as listening:
                key, secret = self._workers.operator_key, self._page.secret
                orders = DashboardOrders(address, key, listening.fileno(), secret)
                page = Child(orders, fds=[listening.fileno()])
            self._beyond_the_run.callback(page.end)  # so that it can show how the run ended
        self._workers.start(Address.parse(address))

    def _read_whole_lines(self, timeout: float) -> list[bytes]:
        """Waits up to `timeout` seconds for the pipe, and returns all the lines in it."""
        text = b""
        while select.select([self._pipe], [], [], timeout)[0]:
            text += os.read(self._pipe, 1 << 16)
            timeout = 0 if text.endswith(b"\n") else 1  # wait for the rest of a line
        return text.splitlines()

    def _read_news(self, timeout: float) -> None:
        """Acts on what the server has sent, after waiting up to `timeout` seconds for it."""
        heard = self._heard
        for line in self._read_whole_lines(timeout):
            news = News(*json.loads(line))
            if news.address:
                if heard.address is None:
                    self._start_the_others(news.address)
                heard.address = news.address
                heard.listening = True
            elif news.epoch is not None:
                heard.began_at = news.epoch
                self._workers.run_has_begun = True
            elif news.round and heard.began_at is not None:
                self._faults.round_ended(news.round, time.monotonic() - heard.began_at)
            else:
                heard.error = (
                    InputError(news.bad_input) if news.bad_input else RunError(news.failure)
                )

    def _workers_have_failed(self) -> bool:
        """Whether too few workers are left for the run to start or go on. Logs each new exit."""
        codes = self._workers.exit_codes()
        started = self._heard.began_at is not None
        failed = {worker: code for worker, code in enumerate(codes) if code}
        for worker in failed.keys() - self._heard.gone:
            log.warning("worker %d %s", worker, how_it_ended(failed[worker]))
        self._heard.gone.update(failed)
        needed = 1 if started else self.experiment.needed
        if not failed or len(codes) - len(failed) >= needed:
            return False
        ends = (f"worker {worker} {how_it_ended(code)}" for worker, code in [*failed.items()][:4])
        reason = "too few workers are left: " + "; ".join(ends)
        self._heard.workers_error = (InputError if BAD_INPUT in codes else RunError)(reason)
        return True

    def _conclude(self, code: int, interrupted: int | None) -> None:
        """Records how the run ended, and then raises its error or writes its report.

        `code` is the server's exit code, and `interrupted` is the stop signal, if one came.
        """
        heard = self._heard
        error = heard.error
        if heard.address is None:  # no server ever listened
            if error or not (interrupted or code in (INTERRUPTED, -signal.SIGINT)):
                raise error or RunError(f"the server {how_it_ended(code)} before it was ready")
            with suppress(InputError):  # there may be no run yet, or it may be another server's
                if RunFolder(self.destination.folder).summary.status == "running":
                    self._mark("stopped", "interrupted while the server was starting")
            raise KeyboardInterrupt
        if error and not (self.destination.folder / files.SUMMARY).exists():
            raise error
        # "running" means that the last server died without recording an end.
        status = RunFolder(self.destination.folder).summary.status
        if status == "running" and interrupted:
            self._mark("stopped", "interrupted while the server was down")
        elif status == "running" and heard.has_stalled:
            self._mark(
                "stalled",
                f"the server kept dying, and saved no round in {self.experiment.stall_timeout:g} "
                "s; if it needs longer to start, raise stall_timeout",
            )
        elif status == "running":
            died = RunError(f"the server {how_it_ended(code)}; continue with --resume")
            error = error or heard.workers_error or died
            self._mark("failed", str(error))
        elif status == "failed":
            error = error or heard.workers_error
        if error:
            raise error
        if self.report:
            from rennala.report import write_report

            write_report([self.destination.folder])

    def _mark(self, status: Status, reason: str) -> None:
        """Writes into the summary how the run ended, when the server could not."""
        folder = self.destination.folder
        replace(RunFolder(folder).summary, status=status, reason=reason).write(folder)


def launch_for_script(orders: LauncherOrders) -> int:
    """Runs in a child of the script's process, which holds the run's folder."""
    folder = Path(orders.folder)
    experiment = from_document(orders.experiment, "experiment", folder)
    launch = Launch.of(
        experiment, Destination(folder, orders.resume), LaunchOptions(*orders.options)
    )
    replace(
        launch,
        script_socket=orders.socket,
        script_computes=orders.script_computes,
        feed=orders.feed,
        report=not orders.feed,  # only the script's process knows why such a run was stopped
    ).run()
    return 0
