"""A module whose parameters are other tensors, for an optimizer and its hooks to act on."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.optim import Optimizer


def with_stand_ins(module: nn.Module, stand_ins: Mapping[Tensor, Tensor]) -> nn.Module:
    """A copy of the tree alone. Its other tensors and attributes are the module's own."""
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


def swap_in(optimizer: Optimizer, stand_ins: Mapping[Tensor, Tensor]) -> None:
    """For an optimizer that was made on the module's own parameters after all."""
    for group in optimizer.param_groups:
        group["params"] = [stand_ins.get(parameter, parameter) for parameter in group["params"]]
    for parameter, stand_in in stand_ins.items():
        if parameter in optimizer.state:  # Adagrad makes its state at once
            state = optimizer.state.pop(parameter)
            optimizer.state[stand_in] = {k: _like(v, stand_in) for k, v in state.items()}


def hooks_on(optimizer: Optimizer, module: nn.Module) -> Iterator[str]:
    """The names of its step's hooks that hold that module, or a part of it."""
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
    if isinstance(value, Tensor) and value.shape == stand_in.shape:
        return value.to(stand_in) if value.is_floating_point() else value.cpu()
    return value
