"""Builds, checks and steps the optimizers and schedulers that the user's factory returns.

The server and the workers both use this. Either may have the optimizers act on stand-ins, which are
tensors that take the place of the module's parameters. The server's stand-ins are views into its
point, and a worker's are float32 copies of 16-bit parameters.
"""

import inspect
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.optim import Optimizer, SparseAdam
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts, CyclicLR

from rennala_core.errors import InputError, suggest, user_code
from rennala_core.problems.base import Remark
from rennala_core.problems.pytorch.factory_result import FactoryResult
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.recipe import Recipe

_SCHEDULER_KEYS = ("scheduler", "interval", "frequency", "name", "monitor", "strict")
_NEARLY_ZERO = 1e-3  # a step size below this fraction of the largest so far counts as 0


class RunLength(NamedTuple):
    """The length of the run and of an epoch, which schedulers need."""

    rounds: int
    epoch: int | None  # rounds in an epoch, or None if the data has no length
    first: int = 0  # steps of the schedule that a script had taken before the run began


class Schedule(NamedTuple):
    """A scheduler that steps once in every `frequency` rounds or epochs."""

    scheduler: Any
    interval: str  # "step", "epoch", or "" if the factory did not say, which acts as "step"
    frequency: int = 1


class FactoryOptimizer:
    """Drives all of the factory's optimizers and schedulers as one.

    `stand_ins` maps a parameter of the module to the tensor that is stepped in its place. The
    constructor raises InputError for an optimizer that would give a wrong model here.
    """

    def __init__(
        self,
        parts: FactoryResult,
        stand_ins: Mapping[Tensor, Tensor],
        length: RunLength,
        recipe: Recipe,
        remarks: deque[Remark],
    ) -> None:
        assert parts.optimizer is not None
        name = self.name = parts.name("optimizer")
        self._is_replay = recipe.is_replay
        with user_code(name), seeded(recipe.seed):
            made = parts.optimizer(_with_stand_ins(parts.module, stand_ins))
        self.optimizers, self._schedules = _read_optimizers(made, name)
        self._length = length
        self._remarks = remarks
        self._rounds = 0  # that the schedulers have seen
        self._largest_step_size = 0.0
        if length.epoch is None and any(each.interval == "epoch" for each in self._schedules):
            raise InputError(
                f"{name} has a scheduler by epochs, and {parts.name('data')} has no length here; "
                'give it one, or return "interval": "step" beside the scheduler'
            )
        inside = {id(stand_ins.get(p, p)) for p in parts.module.parameters()}
        for optimizer in self.optimizers:
            _swap_in(optimizer, stand_ins)
            if any(id(p) not in inside for g in optimizer.param_groups for p in g["params"]):
                raise InputError(
                    f"{name} has a parameter that is not in the module, and so would be neither "
                    "trained nor saved; make it an attribute of the module"
                )
            for hook in _hooks_on(optimizer, parts.module) if stand_ins else ():
                self.refuse(
                    f"its hook {hook!r} holds the factory's own module, on which it would change "
                    "nothing; have it use the module that `optimizer` is given"
                )
            if hasattr(optimizer, "eval"):  # as a schedule-free optimizer has
                self.refuse(
                    f"{type(optimizer).__name__} keeps its result apart from the parameters until "
                    "its eval() is called, so the saved model would be wrong; choose another"
                )
        # Whether a step may draw random numbers, which PyTorch's own optimizers never do.
        self.may_draw = not all(map(_is_stock, self.optimizers))

    @property
    def step_size(self) -> float | None:
        """The current step size of the first optimizer's first parameter group."""
        size = self.optimizers[0].param_groups[0].get("lr")
        return None if size is None else float(size)

    def step(self) -> None:
        for optimizer in self.optimizers:
            if isinstance(optimizer, SparseAdam):  # it refuses dense gradients, and ours are dense
                for p in (p for group in optimizer.param_groups for p in group["params"]):
                    p.grad = None if p.grad is None else p.grad.to_sparse(1)
            with user_code(self.name):
                optimizer.step()

    def reach(self, rounds: int) -> None:
        """Steps the schedulers until they have seen `rounds` rounds of this run."""
        rounds += self._length.first
        if not self._schedules or rounds <= self._rounds:
            return
        with user_code(self.name), warnings.catch_warnings():
            # PyTorch warns if the optimizer has not stepped yet, or is a copy. Both are fine here.
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler")
            warnings.filterwarnings("ignore", "Seems like `optimizer.step")
            while self._rounds < rounds:
                self._largest_step_size = max(self._largest_step_size, self.step_size or 0.0)
                for scheduler, interval, frequency in self._schedules:
                    every = frequency
                    if interval == "epoch" and self._length.epoch:
                        every *= self._length.epoch
                    if (self._rounds + 1) % every == 0:
                        scheduler.step()
                self._rounds += 1
                self._check_interval()

    def refuse(self, text: str) -> None:
        """Raises InputError, except when replaying a run that an older release allowed."""
        if not self._is_replay:
            raise InputError(f"{self.name}: {text}")

    def _check_interval(self) -> None:
        """Warns if a scheduler with no stated interval seems to have been meant for epochs."""
        scheduler, interval, _ = self._schedules[0]
        # The cyclic schedulers come near 0 early by design.
        if interval or isinstance(scheduler, CyclicLR | CosineAnnealingWarmRestarts):
            return
        is_early = self._rounds < 0.75 * self._length.rounds
        if is_early and (self.step_size or 0.0) < _NEARLY_ZERO * self._largest_step_size:
            self._schedules[0] = self._schedules[0]._replace(interval="step")  # to say this once
            text = (
                f"warning: {self.name}: "
                f"its scheduler steps once a round, and the step size is nearly 0 after "
                f"{self._rounds:,} of {self._length.rounds:,}. If it is meant for epochs, return "
                '{"optimizer": …, "lr_scheduler": {"scheduler": …, "interval": "epoch"}}'
            )
            self._remarks.append(Remark(text))


def _is_stock(optimizer: Optimizer) -> bool:
    """Returns whether the optimizer is one of PyTorch's own, with no hooks on its step."""
    hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return type(optimizer).__module__.startswith("torch.optim") and not hooks


def _read_optimizers(made: Any, name: str) -> tuple[list[Optimizer], list[Schedule]]:
    """Returns the optimizers and schedules in `made`, which the factory's `optimizer` returned.

    `made` is an optimizer, an (optimizer, scheduler) pair, or anything that Lightning's
    `configure_optimizers` may return. Raises InputError for anything else.
    """
    optimizers, schedules = _unpack(made, name)
    if not optimizers or not all(isinstance(each, Optimizer) for each in optimizers):
        raise InputError(
            f"{name} returned {made!r:.80}; return a torch.optim.Optimizer, "
            "(optimizer, scheduler), or what Lightning's configure_optimizers may"
        )
    for each in *optimizers, *(schedule.scheduler for schedule in schedules):
        if needed := _needed_by_step(each):
            raise InputError(
                f"{name}: {type(each).__name__} cannot be used, because its step() needs "
                f"{needed}; choose one that steps with no argument"
            )
    return optimizers, schedules


def _unpack(made: Any, name: str) -> tuple[list[Any], list[Schedule]]:
    match made:
        case {"optimizer": optimizer, **rest}:
            for key in rest.keys() - {"lr_scheduler", "monitor"}:
                raise InputError(
                    f"{name} returned the key {key!r}; {suggest(str(key), ['lr_scheduler'])}"
                )
            given = rest.get("lr_scheduler")
            return [optimizer], [] if given is None else [_schedule(given, name)]
        case [[*optimizers], [*schedulers]]:
            return optimizers, [_schedule(each, name) for each in schedulers]
        case [Optimizer() as optimizer, None]:
            return [optimizer], []
        case [Optimizer() as optimizer, {"scheduler": _} as table]:
            return [optimizer], [_schedule(table, name)]
        case [Optimizer() as optimizer, second] if not isinstance(second, Optimizer | Mapping):
            return [optimizer], [Schedule(second, "")]
        case [*several]:
            all_optimizers, all_schedules = [], []
            for each in several:
                its_optimizers, its_schedules = _unpack(each, name)
                all_optimizers += its_optimizers
                all_schedules += its_schedules
            return all_optimizers, all_schedules
    return [made], []


def _schedule(given: Any, name: str) -> Schedule:
    """Reads a scheduler, or Lightning's dict around one. As there, the default is once an epoch."""
    table = given if isinstance(given, Mapping) else {"scheduler": given}
    for key in table.keys() - {*_SCHEDULER_KEYS, "reduce_on_plateau"}:
        raise InputError(f"{name} returned the key {key!r}; {suggest(key, _SCHEDULER_KEYS)}")
    interval = table.get("interval", "epoch")
    frequency = table.get("frequency", 1)
    if interval not in ("step", "epoch") or not isinstance(frequency, int) or frequency < 1:
        raise InputError(
            f'{name}: a scheduler\'s interval is "step" or "epoch", and its frequency a whole '
            f"number above 0, not {interval!r} and {frequency!r}"
        )
    return Schedule(table.get("scheduler"), interval, frequency)


def _needed_by_step(stepping: Any) -> str | None:
    """Returns words for what the object's `step()` needs, or None if it takes no argument."""
    try:
        inspect.signature(type(stepping).step).bind(stepping)
    except AttributeError:
        return "to exist"
    except TypeError as error:
        return "a closure" if "closure" in str(error) else str(error).rpartition(": ")[2]
    return None


def _with_stand_ins(module: nn.Module, stand_ins: Mapping[Tensor, Tensor]) -> nn.Module:
    """Returns a shallow copy of the module's tree of layers, with stand-ins for its parameters.

    All other tensors and attributes are shared with the original.
    """
    copies: dict[nn.Module, nn.Module] = {}

    def copy(layer: Any) -> Any:
        if layer is None or isinstance(layer, ScriptModule):
            return layer
        if layer not in copies:
            own = vars(copies.setdefault(layer, object.__new__(type(layer))))
            own.update(vars(layer))
            own["_parameters"] = {k: stand_ins.get(p, p) for k, p in layer._parameters.items()}
            own["_modules"] = {k: copy(child) for k, child in layer._modules.items()}
        return copies[layer]

    copied: nn.Module = copy(module) if stand_ins else module
    return copied


def _swap_in(optimizer: Optimizer, stand_ins: Mapping[Tensor, Tensor]) -> None:
    """Replaces the module's own parameters in an optimizer by their stand-ins.

    This is for a factory that ignores the module that it is given, and uses the original.
    """
    for group in optimizer.param_groups:
        group["params"] = [stand_ins.get(parameter, parameter) for parameter in group["params"]]
    for parameter, stand_in in stand_ins.items():
        if parameter in optimizer.state:  # Adagrad creates its state before any step
            state = optimizer.state.pop(parameter)
            optimizer.state[stand_in] = {k: _like(v, stand_in) for k, v in state.items()}


def _hooks_on(optimizer: Optimizer, module: nn.Module) -> Iterator[str]:
    """Yields the names of the optimizer's step hooks that refer to `module` or to a part of it."""
    parts = set(map(id, (*module.modules(), *module.parameters())))
    hooks = optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks
    for hook in (hook for each in hooks for hook in each.values()):
        held = [getattr(hook, "__self__", None)]
        if inspect.isfunction(hook):
            names = inspect.getclosurevars(hook)
            held = [*names.nonlocals.values(), *names.globals.values()]
        if parts.intersection(map(id, held)):
            yield hook.__name__


def _like(value: object, stand_in: Tensor) -> object:
    """Moves an entry of a parameter's optimizer state to the stand-in's dtype and device."""
    if isinstance(value, Tensor) and value.shape == stand_in.shape:
        return value.to(stand_in) if value.is_floating_point() else value.cpu()
    return value
