"""Taking a gradient: a forward and a backward pass, which a cancel can stop."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import nn

from rennala_core.arrays import Array
from rennala_core.errors import user_code
from rennala_core.problems.base import Interrupted
from rennala_core.problems.pytorch.batches import Rows
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.seeding import seeded


class Passes:
    def __init__(self, name: str, module: nn.Module, loss: Any, rows: Rows, layout: Layout) -> None:
        self._name, self._module, self._loss, self._rows, self._layout = (
            name,
            module,
            loss,
            rows,
            layout,
        )
        self.cancelled: Callable[[], bool] = lambda: False
        self._watch_for_cancels()

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        rows = self._rows.pick(rng)
        self._layout.load(x)  # the buffers too, so that earlier work leaves no trace
        self._module.zero_grad(set_to_none=True)
        with seeded(int(rng.integers(2**32))), torch.enable_grad(), user_code(self._name):
            inputs, targets = self._rows.batch(rows)
            self._loss(self._module(inputs), targets).backward()
        return self._layout.gradient(x)

    def _watch_for_cancels(self) -> None:
        def check(*_: object) -> None:
            if self.cancelled():
                raise Interrupted

        for layer in self._module.modules():
            with suppress(RuntimeError):  # TorchScript takes no hooks
                layer.register_forward_pre_hook(check)
        for parameter in self._layout.trained.values():
            parameter.register_hook(check)
