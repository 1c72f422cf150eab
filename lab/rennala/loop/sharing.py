"""Decides, in the script's own process, which of its calls are shared with workers."""

import os
from collections.abc import Callable
from pathlib import Path

from rennala.console import log
from rennala.loop.checkpoints import Checkpoints
from rennala.loop.experiment import experiment_of, gpus_for
from rennala.loop.followed_launch import FollowedLaunch, is_followed
from rennala.loop.local_experiment import cluster_of
from rennala.loop.loop_launch import LoopLaunch
from rennala.processes.orders import LaunchOptions
from rennala.script_request import Request, Surroundings
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.loop.handover import Sharing
from rennala_core.loop.passes import Steps
from rennala_core.loop.state import ScriptState
from rennala_core.spec.epochs import gradients_per_round
from rennala_core.spec.experiment import Experiment


class ScriptSharing(Sharing):
    """Shares the first call of `distribute` or of a trainer, since workers stop at the first."""

    def __init__(
        self, request: Request, options: LaunchOptions, out: Path | None, resume: Path | None
    ) -> None:
        self.launch: LoopLaunch | FollowedLaunch | None = None
        self.follows = is_followed(request, resume)
        self._surroundings = Surroundings()
        self._request = request
        self._options = options
        self._out = out
        self._resume = resume

    def share_loop(self, state: ScriptState) -> Steps:
        if self.launch:
            raise InputError(
                "`rennala launch` can share only one call of distribute(), because workers stop at "
                "the first. Give that call an nn.ModuleList of all the networks, and tell its loss "
                "which to train by a keyword of backward()"
            )
        if self._resume:
            raise InputError(
                "--resume cannot restore a hand-written loop; let it load its own checkpoint"
            )
        self._claim(gpus_for(state.passes.device), accumulation=None)
        return self.start(state)

    def claim_trainer(self, accumulation: int, gpus: list[int]) -> int | None:
        if self.launch:
            log.info("only a script's first call to train is shared; this one runs here")
            return None
        if self.follows:
            return self._claim_followed(gpus, accumulation)
        return _batches_of(self._claim(gpus, accumulation))

    def start(self, state: ScriptState) -> Steps:
        assert self.launch is not None
        with self._surroundings.restored():
            if state.passes.device.type == "cuda":
                _keep_gpus(self._gpus)
            return self.launch.start(state)

    def offer_checkpoint(
        self, save: Callable[[Path], None], *, is_last: bool = False, is_early: bool = False
    ) -> None:
        if self.launch and self.launch.has_started:
            self.launch.checkpoints.offer(save, is_last=is_last, is_early=is_early)
            if is_last and self.follows:  # the workers would go on training
                self.launch.end("finished", None)

    def _claim_followed(self, gpus: list[int], accumulation: int) -> int:
        if self.micro_batch:
            raise InputError("--micro-batch is not for local steps; lower the batch size")
        self._gpus = gpus
        with self._surroundings.restored():
            is_new = not (self._resume and (self._resume / files.SUMMARY).exists())
            request = cluster_of(self._request, gpus, accumulation, is_new=is_new)
            self.launch = FollowedLaunch(request, self._options, self._out, self._resume)
            self._find_checkpoint(self.launch.checkpoints)
            return gradients_per_round(request.load())

    def _claim(self, gpus: list[int], accumulation: int | None) -> Experiment:
        if self._options.device:
            raise InputError("--device is not for `launch`, since the script chooses its device")
        self._gpus = gpus
        with self._surroundings.restored():
            experiment = experiment_of(self._request, gpus, accumulation)
            if self._resume and (self._resume / files.SUMMARY).exists():
                _check_resume(RunFolder(self._resume), experiment, self._resume)
            self.launch = LoopLaunch(experiment, self._options, self._out, self._resume)
            self._find_checkpoint(self.launch.checkpoints)
        if self._resume and not self.resumed:
            log.info("%s has no checkpoint yet, so the script begins as it would", self._resume)
        return experiment

    def _find_checkpoint(self, checkpoints: Checkpoints) -> None:
        if checkpoints.ended_early:
            raise InputError(f"{self._resume} has finished, because its script stopped it early")
        self.resumed = checkpoints.newest


def _batches_of(experiment: Experiment) -> int | None:
    batches: int | None = getattr(experiment.problem, "args", {}).get("batches")
    return batches


def _check_resume(stored: RunFolder, experiment: Experiment, folder: Path) -> None:
    """The script's arguments may differ, as they may when it resumes by itself."""
    then, now = stored.experiment, experiment
    scripts = (Path(getattr(each.problem, "factory", "")).name for each in (then, now))
    if len(set(scripts)) > 1:
        raise InputError(f"{folder} is not a run of this script; start a new run with --out")
    if (then.size, _batches_of(then)) != (now.size, _batches_of(now)):
        raise InputError(
            f"{folder} is a run with {then.size} ranks and {_batches_of(then)} batches in a step, "
            f"not {now.size} and {_batches_of(now)}; resume it as it was"
        )


def _keep_gpus(gpus: list[int]) -> None:
    """Hides the GPUs that the script has not asked for from the processes that start next."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [visible.split(",")[index] if visible else str(index) for index in gpus]
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(names)
