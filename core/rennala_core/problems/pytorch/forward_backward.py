"""Taking a gradient: a forward and a backward pass, which a cancel can stop."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from rennala_core.arrays import Array
from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import Interrupted, Remark
from rennala_core.problems.gradient import Batch, Gradient, Tally
from rennala_core.problems.pytorch.batches import Source, Stream
from rennala_core.problems.pytorch.devices import make_current
from rennala_core.problems.pytorch.factory_result import FactoryResult
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.losses import read_loss
from rennala_core.problems.pytorch.module_warnings import ModuleWarnings
from rennala_core.problems.pytorch.nested import moved
from rennala_core.problems.pytorch.pieces import Pieces
from rennala_core.problems.pytorch.seeding import seeded


class ForwardBackward:
    def __init__(
        self,
        parts: FactoryResult,
        source: Source,
        layout: Layout,
        device: torch.device,
        remarks: deque[Remark],
    ) -> None:
        self._parts, self._source, self._layout, self._device = parts, source, layout, device
        self._names = {key: parts.name(key) for key in ("data", "loss")}
        self._parameters = list(layout.trained.values())
        self._warnings = ModuleWarnings(layout, remarks)
        self._loaded: Array | None = None  # the point that the parameters hold
        self._versions: list[int] = []
        self._restless = False  # the module changes its own parameters
        self._passes = 0
        self.owns_process = False
        self.cancelled: Callable[[], bool] = lambda: False
        self._watch_for_cancels()

    def gradient(self, x: Array, rng: np.random.Generator, batch: Batch | None) -> Gradient:
        layout = self._layout
        # Earlier work must leave no trace. As a rule it has changed only the buffers.
        if x is self._loaded and not (self._restless or x.flags.writeable or self._were_written()):
            layout.load_tail(self._tail)
        else:
            layout.load(point := layout.on_device(x))
            self._tail: Tensor = point[layout.trained_size :].clone()
            self._loaded, self._versions = x, [p._version for p in self._parameters]
        tally = self.backward(rng, batch)
        # A write through .data counts no version, so now and then the values are compared.
        if not self._restless and (self._passes.bit_count() == 1 or self._were_written()):
            self._restless = self._warnings.has_moved(x)
        if len(tail := self._tail):
            tail = layout.tail() - tail
            tail[layout.statistics :].round_()
        grads = [parameter.grad for parameter in self._parameters]
        self._forget_gradients()
        return Pieces(layout, grads, tail, tally)

    def backward(self, rng: np.random.Generator, dealt: Batch | None) -> Tally:
        """Leaves each parameter's `grad` at the module as it stands."""
        draw, name = self._source.choose(rng, dealt), self._names["loss"]
        make_current(self._device)
        self._warnings.check_uncarried(self._passes)
        self._forget_gradients()
        seed, every_device = int(rng.integers(2**32)), self._device.type != "cpu"
        with seeded(seed, every_device, restore=not self.owns_process), torch.enable_grad():
            with user_code(self._names["data"]):
                batch = moved(draw(), self._device)
            if isinstance(self._source, Stream):
                self._warnings.check_stream(batch)
            with user_code(name):
                value, size = read_loss(self._parts.loss(self._parts.module, batch), name)
                if not self._passes:
                    self._warnings.check_graph(value)
                if size != 0:
                    check_trainable(value, name)
                    value.backward()
        self._passes += 1
        untouched = frozenset(i for i, p in enumerate(self._parameters) if p.grad is None)
        loss = 0.0 if size == 0 else value.item()
        count, position = 1.0 if size is None else size, self._source.position()
        return Tally(loss, count, size is not None, untouched, position=position)

    def _forget_gradients(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def _were_written(self) -> bool:
        return self._versions != [parameter._version for parameter in self._parameters]

    def _watch_for_cancels(self) -> None:
        def check(*_: object) -> None:
            if self.cancelled():
                raise Interrupted

        for layer in self._parts.module.modules():
            with suppress(RuntimeError):  # TorchScript takes no hooks
                layer.register_forward_pre_hook(check)
        for parameter in self._parameters:
            parameter.register_hook(check)


def check_trainable(loss: Tensor, name: str) -> None:
    if not loss.requires_grad:
        raise InputError(
            f"{name} returned a tensor that depends on no trainable parameter; "
            "look for .item(), .detach() or no_grad()"
        )
