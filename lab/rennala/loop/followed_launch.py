"""Starts and ends a run whose workers take local steps, and which a trainer's loop follows."""

import math
import signal
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from rennala.console import describe_summary, say
from rennala.folders import Destination
from rennala.loop.checkpoints import Checkpoints
from rennala.loop.local_experiment import STOPPING, new_experiment, resumed_experiment
from rennala.processes.children import Child
from rennala.processes.orders import LauncherOrders, LaunchOptions
from rennala.processes.runtime import BAD_INPUT
from rennala.script_request import Request
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.model_feed import ModelFeed
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.summary import Status
from rennala_core.loop.fed_model import FedModel, Span
from rennala_core.loop.libraries.follower import Follower
from rennala_core.loop.libraries.layer import Layer, Outline
from rennala_core.loop.passes import Steps
from rennala_core.loop.state import ScriptState
from rennala_core.problems.pytorch import saving
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import to_document

_POLL = 0.02  # seconds
_ROUNDING = 1e-6  # of a count of steps that was worked out from epochs


def is_followed(request: Request, resume: Path | None) -> bool:
    """Whether workers take local steps, or the run to resume is one whose server has the model."""
    if resume and (resume / files.SUMMARY).exists():
        return RunFolder(resume).experiment.problem.kind == "torch"
    return request.load().exchange.has_local_steps


class FollowedLaunch:
    """Making it claims the run's folder. Call `end` when training has ended, in any way."""

    def __init__(
        self, request: Request, options: LaunchOptions, out: Path | None, resume: Path | None
    ) -> None:
        self._request = request
        self._options = options
        self._held = ExitStack()
        self._destination = self._held.enter_context(Destination.claim(out, resume))
        self._folder = self._destination.folder
        self.checkpoints = Checkpoints(self._folder, request.load().checkpoint_every)
        self.has_started = False
        self._has_ended = False
        self._launcher: Child | None = None
        self._stored: list[FedModel] = []  # the run folder's own, which come before the feed's
        self._model: FedModel | None = None

    def start(self, state: ScriptState) -> Steps:
        layer = state.passes
        assert isinstance(layer, Layer)
        outline = layer.outline()
        self._layout = Layout(outline.module)
        follower = Follower(layer, state, outline, self._model_for)
        experiment = self._experiment(outline, layer.step)
        args = getattr(experiment.problem, "args", {})
        self._first = args.get("first", 0)
        self._last = args["rounds"]
        self._feed_folder = self._held.enter_context(tempfile.TemporaryDirectory(prefix="rennala-"))
        self._feed = ModelFeed(Path(self._feed_folder))
        if stored := self._destination.stored:
            self._stored = _best_of(stored)
        if self._destination.is_finished(experiment):
            last = Span(outline.steps - 1, math.inf, None)
            self._stored.append(FedModel(self._folder / files.MODEL, last))
        else:
            self._launch(experiment.model_copy(update=dict.fromkeys(STOPPING)))
        self.has_started = True
        return follower

    def end(self, status: Status, reason: str | None) -> None:
        """Waits until the server has saved the run. If the loop has ended first, stops the run."""
        if self._has_ended:
            return
        self._has_ended = True
        with self._held:
            if self._launcher:
                is_whole = self._model is not None and self._model.span.done == math.inf
                self._wait_for_launcher(self._launcher, stop=not is_whole)
            if not (self.has_started and (self._folder / files.SUMMARY).exists()):
                return
            summary = RunFolder(self._folder).summary
            if summary.status == "stopped" and status != "stopped":
                reason = reason or "the script ended its training"
                summary = replace(summary, status=status, reason=reason)
                summary.write(self._folder)
            from rennala.report import write_report

            write_report([self._folder])
        say("\n".join([*describe_summary(summary), f"saved: {self._folder}"]))

    def _experiment(self, outline: Outline, step: int) -> Experiment:
        if stored := self._destination.stored:
            return resumed_experiment(self._request, outline, stored.experiment)
        start = self._folder / files.SCRIPT_START if step else None
        if start:  # the script has loaded a checkpoint of its own
            saving.save(self._layout, self._layout.point(), start, {}, frozen=False)
        return new_experiment(self._request, outline, step, start)

    def _launch(self, experiment: Experiment) -> None:
        orders = LauncherOrders(
            to_document(experiment, filled=False),
            str(self._folder),
            self._options,
            feed=self._feed_folder,
            resume=self._destination.resume,
        )
        self._launcher = Child(orders, share_cores=False)

    def _model_for(self, steps: int) -> FedModel:
        while self._model is None or self._model.span.done < steps - _ROUNDING:
            if self._model and self._model.path.parent != self._folder:
                self._model.path.unlink()
            is_first = self._model is None
            self._model = self._stored.pop(0) if self._stored else self._next_model()
            if is_first:  # it has the frozen tensors too, so it is loaded even if it is passed over
                saving.load_into(self._layout, self._model.path)
        return self._model

    def _next_model(self) -> FedModel:
        assert self._launcher is not None
        while True:
            code = self._launcher.exit_code
            if model := self._feed.oldest():
                before, done = (each + self._first for each in model.span[:2])
                done = math.inf if done >= self._last - _ROUNDING else done
                return model._replace(span=model.span._replace(before=before, done=done))
            if code is not None:
                raise self._why_it_ended(code)
            time.sleep(_POLL)

    def _why_it_ended(self, code: int) -> BaseException:
        if code or not (self._folder / files.SUMMARY).exists():
            kind = InputError if code == BAD_INPUT else RunError
            return kind("the server and its workers have ended, for the reason above")
        summary = RunFolder(self._folder).summary
        if summary.status == "stopped":
            return KeyboardInterrupt()
        return RunError(f"the run {summary.status}: {summary.reason}")

    def _wait_for_launcher(self, launcher: Child, *, stop: bool) -> None:
        try:
            if stop:
                launcher.signal(signal.SIGINT)
            while launcher.exit_code is None:
                while model := self._feed.oldest():  # or a restarted server would wait for room
                    model.path.unlink()
                time.sleep(_POLL)
        finally:
            launcher.signal(signal.SIGINT)
            launcher.end(patience=10)


def _best_of(stored: RunFolder) -> list[FedModel]:
    """Returns the model that a stored run has kept under `best`, for the loop to evaluate again."""
    if not (best := stored.summary.best):
        return []
    experiment = stored.experiment
    args = getattr(experiment.problem, "args", {})
    rows = stored.rounds[: best.round]
    if experiment.epochs:
        steps = [(row["epoch"] or 0) / experiment.epochs * args["rounds"] for row in rows]
    else:
        used = accumulate(row["gradients"] for row in rows)
        steps = [experiment.exchange.nominal_rounds(k, n) for k, n in enumerate(used, 1)]
    before, done = [0.0, *steps][-2:]
    return [FedModel(stored.path / files.BEST, Span(before, done, None))]
