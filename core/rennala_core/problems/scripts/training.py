"""A script's call to train, whichever library it was made to."""

import inspect
import logging
import re
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from torch import Tensor, nn

from rennala_core.errors import InputError
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.saving import load_into
from rennala_core.problems.scripts.loaders import Data

log = logging.getLogger("rennala")

_LOSS_SCALE = 1024.0


class Saved(NamedTuple):
    """A model that the run has saved."""

    path: Path
    steps: int  # of the script's schedule
    epoch: float
    metrics: dict[str, float]
    mark: Callable[[Path], None]  # a checkpoint, as being this model


class Logged(NamedTuple):
    steps: int
    epoch: float
    train_loss: float | None
    step_size: float | None
    metrics: dict[str, float]  # of an evaluation, if there was one


class Trained(NamedTuple):
    last: Saved
    best: Saved | None
    rounds: int  # that the schedule was made for
    seconds: float
    history: list[Logged]
    optimizer_state: list[Any]  # for each trained parameter, if the server had it
    batches: int  # that were used
    stopped_early: bool


class Training(ABC):
    """Making one refuses what cannot be honoured, and lists in `warnings` what is left out."""

    module: nn.Module
    data: Data
    accumulation: int  # batches in a step of one process
    epochs: float | None  # it ends after these, or after `steps`, whichever is sooner
    steps: int | None
    clip: float | None
    best: dict[str, Any] | None  # as in an experiment
    output: Path
    resume: bool | Path  # from its last checkpoint, or from that one

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._logged: defaultdict[str, list[float]] = defaultdict(list)

    @abstractmethod
    def evaluate_every(self, rounds: int, epoch: int | None) -> int | None:
        """Given the rounds of the run, and of an epoch."""

    @abstractmethod
    def parts(self, rounds: int, per_round: int, scores: bool) -> dict[str, Any]:
        """A factory's `loss`, `optimizer` and `evaluate`. The server is the one that `scores`."""

    @abstractmethod
    def finish(self, trained: Trained) -> Any:
        """Leave the script's objects as its own training would have. Returns what that returns."""

    def _warn(self, text: str) -> None:
        self.warnings.append(f"warning: {text}")

    def _warn_of_hooks(self, owner: object, base: type, hooks: Iterable[str]) -> None:
        if names := overridden(owner, base, hooks):
            verb = "are" if names[1:] else "is"
            self._warn(f"{type(owner).__name__}'s {', '.join(names)} {verb} never called")

    def _warn_of_counters(self, *methods: Callable[..., Any]) -> None:
        for method in methods:
            with suppress(OSError, TypeError):
                pattern = r"\.(current_epoch|global_step|state\.epoch)\b"
                if found := re.search(pattern, inspect.getsource(method)):
                    self._warn(f"{method.__qualname__} reads {found[1]}, which stays at 0 there")

    def _note(self, logs: Mapping[str, Any]) -> None:
        for name, value in logs.items():
            with suppress(TypeError, ValueError, RuntimeError):
                self._logged[name].append(float(value))

    def _take_logged(self) -> dict[str, float]:
        logged, self._logged = self._logged, defaultdict(list)
        return {name: fmean(values) for name, values in logged.items() if values}

    def _load(self, saved: Saved) -> None:
        load_into(Layout(self.module), saved.path)

    def _restore_state(self, optimizer: Any, trained: Trained) -> None:
        parameters = (p for p in self.module.parameters() if p.requires_grad)
        for parameter, state in zip(parameters, trained.optimizer_state, strict=False):
            if state is not None:
                optimizer.state[parameter] = state

    def _loss_scaler(self, is_float16: bool) -> Callable[[Tensor], Tensor]:
        """Keeps float16's small gradients from vanishing. One that overflows is skipped."""
        if not is_float16:
            return lambda loss: loss
        for parameter in self.module.parameters():
            if parameter.requires_grad:
                parameter.register_hook(lambda grad: grad / _LOSS_SCALE)
        return lambda loss: loss.detach() + _LOSS_SCALE * (loss - loss.detach())


class Taker(threading.local):
    """Who takes this thread's next call to train. With nobody, the library does it itself."""

    take: Callable[[Training], Any] | None = None
    is_copy = False  # the script runs here only for its objects, and must log nothing
    has_taken = False

    def passes(self) -> None:
        if self.has_taken:
            log.warning("warning: only a script's first call to train is rennala's; this runs here")


def overridden(owner: object, base: type, names: Iterable[str]) -> list[str]:
    return [n for n in names if getattr(type(owner), n, None) is not getattr(base, n, None)]


def refuse(what: str, why: str) -> InputError:
    return InputError(f"`rennala launch` cannot honour {what}: {why}")
