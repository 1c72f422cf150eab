"""The factory's optimizer and scheduler."""

import inspect
import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import ASGD, SGD, Optimizer, SparseAdam

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import OwnOptimizer
from rennala_core.problems.pytorch.factory_result import FactoryResult
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.state import pack, unpack


class FactoryOptimizer:
    """What the factory's `optimizer` returns, checked."""

    def __init__(self, parts: FactoryResult) -> None:
        assert parts.optimizer is not None
        name = self.name = parts.name("optimizer")
        with user_code(name):
            made: Any = parts.optimizer(parts.module)
        pair = isinstance(made, tuple | list) and len(made) == 2
        optimizer = made[0] if pair else made
        self._scheduler: Any = made[1] if pair else None
        if not isinstance(optimizer, Optimizer):
            raise InputError(
                f"{name} returned {made!r:.80}; return a torch.optim.Optimizer, "
                "or (optimizer, scheduler)"
            )
        self.optimizer, self._rounds = optimizer, 0
        for each in filter(None, (optimizer, self._scheduler)):
            if needed := _needed_by_step(each):
                raise InputError(
                    f"{name}: {type(each).__name__} cannot be used, because its step() needs "
                    f"{needed}; choose one that steps with no argument"
                )
        inside = set(map(id, parts.module.parameters()))
        if any(id(p) not in inside for group in optimizer.param_groups for p in group["params"]):
            raise InputError(
                f"{name} has a parameter that is not in the module, and so would be neither "
                "trained nor saved; make it an attribute of the module"
            )

    def step(self) -> None:
        with user_code(self.name):
            self.optimizer.step()

    def reach(self, rounds: int) -> None:
        """Step the scheduler until it has seen that many rounds."""
        if self._scheduler is None or rounds <= self._rounds:
            return
        with user_code(self.name), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler")  # with no step
            while self._rounds < rounds:
                self._scheduler.step()
                self._rounds += 1


def _needed_by_step(stepping: Any) -> str | None:
    try:
        inspect.signature(type(stepping).step).bind(stepping)
    except AttributeError:
        return "to exist"
    except TypeError as error:
        return "a closure" if "closure" in str(error) else str(error).rpartition(": ")[2]
    return None


class ServerOptimizer(OwnOptimizer):
    """Steps stand-ins for the parameters, which are views of the next point.

    So the step is taken at the point's precision, and the module is free to be evaluated.
    """

    def __init__(self, parts: FactoryResult, layout: Layout) -> None:
        self._own, self._layout, self._rounds = FactoryOptimizer(parts), layout, 0
        optimizer = self._optimizer = self._own.optimizer
        self.is_proportional = isinstance(optimizer, SGD | ASGD)
        self._stand_ins = [nn.Parameter(view) for view in layout.views(layout.point())]
        swaps = dict(zip(layout.trained.values(), self._stand_ins, strict=True))
        for group in optimizer.param_groups:
            group["params"] = [swaps.get(parameter, parameter) for parameter in group["params"]]
        for parameter, stand_in in swaps.items():
            if parameter in optimizer.state:  # Adagrad makes its state at once
                state = optimizer.state.pop(parameter)
                optimizer.state[stand_in] = {k: _like(v, stand_in) for k, v in state.items()}
        self.state()

    def step(self, x: Array, g: Array, untouched: frozenset[int]) -> None:
        sparse = isinstance(self._optimizer, SparseAdam)
        views = zip(self._stand_ins, self._layout.views(x), self._layout.views(g), strict=True)
        for index, (stand_in, values, grad) in enumerate(views):
            stand_in.data = values
            if index not in untouched:
                stand_in.grad = grad.to_sparse(1) if sparse else grad
        self._own.step()
        for stand_in in self._stand_ins:
            stand_in.grad = None

    def end_round(self) -> None:
        self._rounds += 1
        self._own.reach(self._rounds)

    def state(self) -> Tensors:
        optimizer = self._optimizer
        try:
            return pack(
                {
                    "kind": type(optimizer).__name__,
                    "state": [optimizer.state.get(stand_in) for stand_in in self._stand_ins],
                    "groups": list(map(_settings, optimizer.param_groups)),
                }
            )
        except TypeError as error:
            raise InputError(
                f"{self._own.name}: {type(optimizer).__name__} cannot be checkpointed, because "
                f"its state holds a {error}; only tensors, numbers and text can be"
            ) from None

    def restore(self, state: Tensors, rounds: int) -> None:
        """The scheduler is stepped up to here again, since its own state may hold functions."""
        optimizer, saved = self._optimizer, unpack(state) or {"kind": "[method]'s update"}
        kind = type(optimizer).__name__
        if saved["kind"] != kind or len(saved["groups"]) != len(optimizer.param_groups):
            raise InputError(
                f"{self._own.name} gives {kind} with {len(optimizer.param_groups)} groups, unlike "
                f"the run's {saved['kind']}; restore the code, or start a new run with init_from"
            )
        self._rounds = rounds
        self._own.reach(rounds)
        for group, settings in zip(optimizer.param_groups, saved["groups"], strict=True):
            # What the code and the scheduler say about the step size stands, so a run can be
            # extended under a longer schedule.
            group.update({key: value for key, value in settings.items() if "lr" not in key})
        for stand_in, own in zip(self._stand_ins, saved["state"], strict=True):
            if own is not None:
                optimizer.state[stand_in] = own


def _settings(group: dict[str, object]) -> dict[str, object]:
    """Some optimizers keep running totals here."""
    settings = {}
    for key, value in group.items():
        with suppress(TypeError):
            if key != "params" and pack(value):
                settings[key] = value
    return settings


def _like(value: object, stand_in: Tensor) -> object:
    if isinstance(value, Tensor) and value.shape == stand_in.shape:
        return value.to(stand_in) if torch.is_floating_point(value) else value.cpu()
    return value
