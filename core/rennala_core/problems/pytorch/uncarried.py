"""Watching the state that is not in the point, which is right only as long as it is constant."""

import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rennala_core.problems.pytorch.layout import Layout

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_SAMPLED = 4096  # entries of a tensor
_SETTLED = 4  # passes, by which a cache has as a rule been filled
_REMEDY = "so each worker has its own, and none is saved; make it a floating-point buffer"


class Uncarried:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._seen: dict[str, Any] = {}
        self._named: set[str] = set()

    def changes(self, passes: int) -> Iterator[str]:
        """A warning for each sort of state that has changed since the last call."""
        for name, value, what in self._state(passes):
            before, self._seen[name] = self._seen.get(name, value), value
            if what not in self._named and _differ(before, value):
                self._named.add(what)
                yield "warning: training changes " + what.format(repr(name.partition(" ")[0]))

    def _state(self, passes: int) -> Iterator[tuple[str, Any, str]]:
        layout = self._layout
        for name, parameter in layout.module.named_parameters():
            what = "whether {} is frozen, but the run trains what the factory left unfrozen"
            yield f"{name} frozen", parameter.requires_grad, what
        saved = set(layout.saved_names.values())
        for name, tensor in (*layout.module.named_parameters(), *layout.module.named_buffers()):
            if name not in layout.shapes and (name in saved or passes >= _SETTLED):
                yield name, _sample(tensor), "{}, which is frozen or was constant, " + _REMEDY
        for path, layer in layout.module.named_modules() if passes >= _SETTLED else ():
            for name, value in vars(layer).items():
                if type(value) in (int, float) and not name.startswith("_"):
                    yield f"{path}.{name}".lstrip("."), value, "the attribute {}, " + _REMEDY
            if type(layer).get_extra_state is not nn.Module.get_extra_state:
                what = "the extra state of {}, " + _REMEDY
                yield f"{path or 'module'} extra", _sample(layer.get_extra_state()), what


def own_generators(module: nn.Module, data: object) -> Iterator[str]:
    """The attributes that hold a generator, which no seeding of ours can reach."""
    for path, holder in (*module.named_modules(), ("data", data)):
        for name, value in getattr(holder, "__dict__", {}).items():
            if isinstance(value, _GENERATORS):
                yield f"{path}.{name}".lstrip(".")


def _sample(tensor: Tensor) -> Tensor | None:
    if tensor.layout != torch.strided or not tensor.is_contiguous():
        return None
    return tensor.detach().view(-1)[:: 1 + tensor.numel() // _SAMPLED].clone()


def _differ(before: Any, now: Any) -> bool:
    if isinstance(before, Tensor) and isinstance(now, Tensor):
        is_comparable = before.shape == now.shape  # or else it is a cache that has grown
        return is_comparable and bool(((before != now) & (now == now)).any())
    return type(before) is type(now) and before != now and now == now
