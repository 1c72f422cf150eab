"""Starts and ends the processes that help a script's loop. It runs in the script's own process."""

import signal
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from rennala.console import log, say
from rennala.folders import Destination
from rennala.loop.checkpoints import Checkpoints
from rennala.loop.contributions import contributions
from rennala.loop.crew import Crew
from rennala.loop.experiment import role_of
from rennala.loop.server_link import ServerLink
from rennala.loop.shared_steps import SharedSteps
from rennala.loop.step_record import StepRecord
from rennala.processes.children import Child
from rennala.processes.orders import LauncherOrders, LaunchOptions
from rennala.processes.runtime import BAD_INPUT
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.summary import Status, Summary
from rennala_core.loop.passes import StepInputs, StepResult, Steps
from rennala_core.loop.pieces import Piece
from rennala_core.loop.state import ScriptState
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import to_document
from rennala_proto import rennala_pb2 as pb
from rennala_worker.local_rank import local_rank

_FIRST_WORD = 60.0  # seconds of training before the contributions are first said. The gap doubles
_POLL = 0.05  # seconds


class LoopLaunch:
    """The `Steps` of one launch. Making it claims the run's folder.

    `start` starts a launcher, which starts the server and the workers. Call `end` when the script
    has ended, in any way.
    """

    def __init__(
        self, experiment: Experiment, options: LaunchOptions, out: Path | None, resume: Path | None
    ) -> None:
        self._experiment = experiment
        self._options = options
        self._role = role_of(experiment, options)
        self._held = ExitStack()
        self._folder = self._held.enter_context(Destination.claim(out, resume)).folder
        self.checkpoints = Checkpoints(self._folder, experiment.checkpoint_every)
        self._launcher: Child | None = None
        self._has_had_server = False
        self._is_alone = False  # the launcher has ended, and the script goes on without it

    @property
    def has_started(self) -> bool:
        return self._launcher is not None

    def start(self, state: ScriptState) -> Steps:
        experiment, passes = self._experiment, state.passes
        private = self._held.enter_context(tempfile.TemporaryDirectory(prefix="rennala-"))
        socket = Path(private, "script")
        at_once = any(each.round is not None for each in experiment.faults)
        self._record = StepRecord(self._reopened(), at_once=at_once)
        self._crew = Crew(passes, state, ServerLink(socket), self._record, self._check_launcher)
        self._steps = SharedSteps(state, self._crew, self._record, self._role)
        self._next_word = time.monotonic() + _FIRST_WORD
        if self._role.computes and passes.device.type == "cuda":
            local_rank(0, torch.cuda.device_count())  # so that this host's workers take the others
        document = to_document(experiment, filled=False)
        orders = LauncherOrders(
            document, str(self._folder), self._options, str(socket), self._role.computes
        )
        self._launcher = Child(orders, share_cores=False)
        return self

    def __call__(self, pieces: list[Piece], inputs: StepInputs) -> StepResult:
        result = self._steps(pieces, inputs)
        self._has_had_server |= self._crew.server is not None
        if (now := time.monotonic()) > self._next_word and self._crew.epoch:
            self._next_word = now + max(_FIRST_WORD, now - self._crew.epoch)
            say("\n".join(f"so far, {line}" for line in self._contributions()))
        return result

    def end(self, status: Status, reason: str | None) -> None:
        """Gives the server the last steps, and waits until it has saved the run."""
        if self._launcher is None:
            self._held.close()
            return
        lines = self._contributions()
        ending = pb.ScriptEnd(status=status, reason=reason, notes=lines)
        self._is_alone = True
        told = None
        with self._held:
            try:
                while self._launcher.exit_code is None:
                    if (server := self._crew.server) and server is not told:
                        told = server
                        self._record.report(server)
                        server.send(pb.FromScript(end=ending))
                    self._crew.wait_for_server(_POLL)
            finally:
                self._launcher.signal(signal.SIGINT)
                self._launcher.end(patience=10)
        if self._folder.exists():
            say("\n".join([*lines, f"saved: {self._folder}"]))

    def _reopened(self) -> Summary | None:
        """Marks a stored run as running again, and returns its summary."""
        if not (self._folder / files.SUMMARY).exists():
            return None
        summary = replace(RunFolder(self._folder).summary, status="running", reason=None)
        summary.write(self._folder)
        return summary

    def _contributions(self) -> list[str]:
        own_piece = self._steps.alone.value if self._role.computes else None
        return contributions(
            self._record, self._crew.last_known, self._experiment.listed, own_piece
        )

    def _check_launcher(self) -> None:
        """Raises if the launcher has ended, unless the script can finish its training alone."""
        assert self._launcher is not None
        if self._is_alone or (code := self._launcher.exit_code) is None:
            return
        if not (self._role.computes and self._has_had_server):
            kind = InputError if code == BAD_INPUT else RunError
            raise kind("the server and its workers have ended, for the reason above")
        self._is_alone = True
        log.warning("warning: the server has ended for good, so the script goes on alone")
