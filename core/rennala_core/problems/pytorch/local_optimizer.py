"""Local steps on the module itself, on its own device."""

import numpy as np
import torch
from torch import nn, optim

from rennala_core.arrays import Array
from rennala_core.problems.base import LocalOptimizer
from rennala_core.problems.gradient import Tally
from rennala_core.problems.pytorch.factory_result import FactoryResult
from rennala_core.problems.pytorch.forward_backward import ForwardBackward
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.optimizer import FactoryOptimizer
from rennala_core.spec.update import LocalTable


class TorchLocalOptimizer(LocalOptimizer):
    def __init__(
        self,
        parts: FactoryResult,
        passes: ForwardBackward,
        layout: Layout,
        table: LocalTable,
        rounds: int,
    ) -> None:
        self._passes, self._layout, self._table, self._rounds = passes, layout, table, rounds
        self._parameters = list(layout.trained.values())
        self._own = FactoryOptimizer(parts) if parts.optimizer else None
        self._optimizer = self._own.optimizer if self._own else _built_in(self._parameters, table)
        self._tally = Tally()

    def place(self, point: Array) -> None:
        self._layout.load(point)
        self._tail = self._layout.tail()

    def compute(self, rng: np.random.Generator) -> Tally:
        self._tally = self._passes.backward(rng)
        return self._tally

    @torch.no_grad()
    def step(self, round: int) -> None:
        self._tail = self._layout.tail()  # the next forward pass will move the buffers again
        if not self._tally.size:
            return
        self._shape_gradients()
        if self._own:
            self._own.reach(round - 1)
            self._own.step()
        else:
            (group,) = self._optimizer.param_groups
            group["lr"] = self._table.step_size_at(round - 1, self._rounds)
            self._optimizer.step()

    def position(self) -> Array:
        return self._layout.flatten(self._parameters, self._tail)

    def _shape_gradients(self) -> None:
        for parameter in self._parameters:
            if parameter.grad is not None:
                parameter.grad = parameter.grad.to_dense()
                if self._tally.counted:
                    parameter.grad /= self._tally.size
            elif not self._own:
                parameter.grad = torch.zeros_like(parameter)  # as in [method]
        if self._table.clip:
            nn.utils.clip_grad_norm_(self._parameters, self._table.clip)
        if isinstance(self._optimizer, optim.SparseAdam):
            for parameter in self._parameters:
                parameter.grad = None if parameter.grad is None else parameter.grad.to_sparse(1)


def _built_in(parameters: list[nn.Parameter], table: LocalTable) -> optim.Optimizer:
    decay, (beta1, beta2) = table.weight_decay, table.betas
    match table.update:
        case "adam" | "adamw":
            kind = optim.Adam if table.update == "adam" else optim.AdamW
            return kind(parameters, betas=(beta1, beta2), weight_decay=decay, foreach=True)
        case "adagrad":
            return optim.Adagrad(parameters, weight_decay=decay)
    momentum = 0.0 if table.update == "sgd" else table.momentum
    nesterov = table.update == "nesterov" and momentum > 0
    return optim.SGD(parameters, momentum=momentum, weight_decay=decay, nesterov=nesterov)
