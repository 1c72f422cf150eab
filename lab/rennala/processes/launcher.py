"""`rennala run`: a server and its workers as child processes, watched until the run ends."""

import json
import os
import select
import signal
import time
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from rennala.folders import Destination
from rennala.interrupts import DeferredInterrupt
from rennala.processes.children import Child
from rennala.processes.placement import LocalPlacement, Placement
from rennala.processes.runtime import BAD_INPUT, INTERRUPTED
from rennala.processes.server_faults import ServerFaults
from rennala_core.errors import InputError, RunError
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Status
from rennala_core.problems.task import Task
from rennala_core.spec.experiment import Experiment, method_of, powers_of
from rennala_core.spec.loading import to_document
from rennala_core.spec.problems import LinearTable
from rennala_proto.address import Address, check_free

_POLL = 0.02


@dataclass
class Launch:
    experiment: Experiment
    destination: Destination
    listen: Address | None = None
    metrics: Address | None = None
    ray: str | None = None
    quiet: bool = True
    report: bool = True

    def run(self) -> None:
        self._check_input()
        self._news: dict[str, Any] = {}
        self._server: Child | None = None
        self._faults = ServerFaults(self.experiment, self.destination)
        self._workers = self._placement()
        with DeferredInterrupt() as interrupt:
            with ExitStack() as stack:
                stack.callback(self._workers.stop)
                stack.callback(lambda: self._server.end() if self._server else None)
                self._pipe, self._server_end = os.pipe()
                stack.callback(os.close, self._pipe)
                stack.callback(os.close, self._server_end)
                code = self._watch(interrupt)
            self._conclude(code, interrupted=interrupt.signal is not None)

    def _placement(self) -> Placement:
        if self.ray is None:
            return LocalPlacement(self.experiment, self.listen)
        if find_spec("ray") is None:
            raise InputError("--ray needs Ray; install the extra: pip install '.[ray]'")
        from rennala.processes.ray_placement import RayPlacement

        return RayPlacement(self.experiment, self.listen, self.ray)

    def _check_input(self) -> None:
        """All that can be checked without running the user's factory, which the server does."""
        if self.listen:
            check_free(self.listen)
        powers_of(self.experiment)
        method_of(self.experiment)
        self.experiment.method.build_update()
        if isinstance(self.experiment.problem, LinearTable):
            Task(self.experiment)

    def _watch(self, interrupt: DeferredInterrupt) -> int:
        """Returns the server's exit code."""
        self._start_server(self.destination.resume)
        stopping = False
        while True:
            code = self._server.exit_code if self._server else None
            self._read_news(0 if code is not None else _POLL)
            if code is not None:
                return code
            if not stopping and (interrupt.signal or self._workers_have_failed()):
                stopping = True
                if self._server is None:
                    return INTERRUPTED
                self._server.signal(signal.SIGCONT)
                self._server.signal(signal.SIGINT)
            if "epoch" in self._news and not stopping:
                self._server = self._faults.apply(
                    self._server, time.monotonic() - self._news["epoch"]
                )
                if self._faults.is_final:
                    return -signal.SIGKILL
                if self._server is None and not self._faults.keeps_server_down:
                    self._start_server(resume=True)

    def _start_server(self, resume: bool) -> None:
        orders = {
            "experiment": to_document(self.experiment),
            "folder": str(self.destination.folder.absolute()),
            "listen": self._news.get("address", str(self._workers.listen)),
            "resume": resume,
            "epoch": self._news.get("epoch"),
            "metrics": self.metrics and str(self.metrics),
            **self._workers.access,
            "pipe": self._server_end,
            "quiet": self.quiet,
        }
        self._server = Child("server", orders, fds=[self._server_end])

    def _read_news(self, timeout: float) -> None:
        text = b""
        while select.select([self._pipe], [], [], 1 if text and text[-1:] != b"\n" else timeout)[0]:
            text, timeout = text + os.read(self._pipe, 1 << 16), 0
        for line in text.splitlines():
            news = json.loads(line)
            if "address" in news and "address" not in self._news:
                self._workers.start(Address.parse(news["address"]))
            self._news |= news

    def _workers_have_failed(self) -> bool:
        """Whether so many have died that waiting is pointless."""
        codes = self._workers.exit_codes()
        failed = [code for code in codes if code]
        needed = 1 if "epoch" in self._news else self.experiment.min_workers or len(codes)
        if not codes or len(codes) - len(failed) >= needed:
            return False
        workers = ", ".join(str(worker) for worker, code in enumerate(codes) if code)
        reason = f"too few workers are left: worker {workers} failed, as shown above"
        self._news |= {"workers_error": reason, "bad_input": BAD_INPUT in failed}
        return True

    def _conclude(self, code: int, interrupted: bool) -> None:
        if "address" in self._news:
            status = RunFolder(self.destination.folder).summary.status
            if status == "running" and interrupted:
                self._mark("stopped", "interrupted while the server was down")
            elif status == "running":
                self._news.setdefault("error", f"the server died ({code}); continue with --resume")
                self._mark("failed", self._news["error"])
            elif status == "stopped" and "workers_error" in self._news:
                self._news["error"] = self._news["workers_error"]
                self._mark("failed", self._news["error"])
        if "error" in self._news:
            raise (InputError if self._news.get("bad_input") else RunError)(self._news["error"])
        if "address" not in self._news:
            if code in (INTERRUPTED, -signal.SIGINT):
                raise KeyboardInterrupt
            raise RunError(f"the server exited with code {code} before it was ready")
        if self.report:
            from rennala.report import write_report

            write_report([self.destination.folder])

    def _mark(self, status: Status, reason: str) -> None:
        """Say how the run ended, when the server could not."""
        summary = RunFolder(self.destination.folder).summary
        summary.status, summary.reason = status, reason
        summary.write(self.destination.folder)
