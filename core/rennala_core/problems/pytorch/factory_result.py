"""What a factory returns: a dict, or a tuple that is short for one."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.data import TensorDataset

from rennala_core.errors import InputError, suggest
from rennala_core.plugins import where

_REQUIRED = ("module", "data", "loss")
_KEYS = (*_REQUIRED, "collate", "validation", "evaluate", "optimizer", "save")
_FUNCTIONS = ("loss", "collate", "evaluate", "optimizer", "save")


class FactoryResult(NamedTuple):
    factory: Callable[..., Any]
    module: nn.Module
    data: Any
    loss: Callable[[nn.Module, Any], Any]
    collate: Callable[[list[Any]], Any] | None = None
    validation: Any = None
    evaluate: Callable[[nn.Module], Any] | None = None
    optimizer: Callable[[nn.Module], Any] | None = None
    save: Callable[[nn.Module, Path], Any] | None = None

    def name(self, key: str) -> str:
        """A part, for a message: with the line of the user's file that it came from."""
        return _name(self.factory, key)


class Supervised(nn.Module):
    """The tuple's loss. Since it shows the outputs and the targets, they can be scored."""

    def __init__(self, loss_fn: Callable[[Any, Any], Any]) -> None:
        super().__init__()
        self.loss_fn = loss_fn

    def forward(self, module: nn.Module, batch: Any) -> Any:
        inputs, targets = batch
        return self.loss_fn(module(inputs), targets)


def parts_of(factory: Callable[..., Any], made: Any) -> FactoryResult:
    if isinstance(made, tuple | list) and len(made) == 3 and callable(made[2]):
        made = {"module": made[0], "data": made[1], "loss": Supervised(made[2])}
    if not isinstance(made, Mapping):
        raise InputError(
            f"{_name(factory)} must return a dict with module, data and loss, or "
            f"(module, dataset, loss_fn), not {made!r:.80}"
        )
    for key in made.keys() - _KEYS:
        raise InputError(f"{_name(factory, str(key))} is not known; {suggest(str(key), _KEYS)}")
    for key in _REQUIRED:
        if key not in made:
            raise InputError(f"{_name(factory)} returned no {key!r}; add it")
    _check_types(factory, made)
    parts = FactoryResult(factory, **made)
    _check_loss(parts)
    return parts._replace(data=_as_rows(parts.data), validation=_as_rows(parts.validation))


def is_script(factory: object) -> bool:
    return getattr(factory, "is_script", False)


def _name(factory: object, key: str | None = None) -> str:
    if is_script(factory):
        return "the script" + (f"'s {key}" if key else "")
    what, place = "the factory" + (f"'s {key!r}" if key else ""), where(factory, key)
    return f"{what} ({place})" if place else what


def _check_types(factory: object, made: Mapping[str, object]) -> None:
    for key, value in made.items():
        if key == "module" and not isinstance(value, nn.Module):
            wanted = "a torch.nn.Module"
        elif key in _FUNCTIONS and not callable(value) and (value is not None or key == "loss"):
            wanted = "a function" + ", such as lambda module: AdamW(…)" * (key == "optimizer")
        else:
            continue
        raise InputError(f"{_name(factory, key)} must be {wanted}, not {type(value).__name__}")


def _check_loss(parts: FactoryResult) -> None:
    if not isinstance(parts.loss, nn.Module):
        return
    if type(parts.loss).__module__ == "torch.nn.modules.loss":
        raise InputError(
            f"{parts.name('loss')} is called as loss(module, batch); wrap it, as in "
            "lambda module, batch: loss_fn(module(batch[0]), batch[1])"
        )
    inside = set(map(id, parts.module.parameters()))
    for name, parameter in parts.loss.named_parameters():
        if parameter.requires_grad and id(parameter) not in inside:
            raise InputError(
                f"{parts.name('loss')} has a parameter, {name.removeprefix('loss_fn.')!r}, that "
                "would be neither trained nor saved. Make the loss a part of the module "
                "(module.loss_fn = loss_fn), or freeze it (loss_fn.requires_grad_(False))"
            )


def _as_rows(data: Any) -> Any:
    if isinstance(data, tuple) and data and all(isinstance(each, Tensor) for each in data):
        return TensorDataset(*data)
    return data
