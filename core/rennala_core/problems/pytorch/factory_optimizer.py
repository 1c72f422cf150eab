"""The factory's optimizers and schedulers, at the server or at a worker."""

import warnings
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor
from torch.optim import SparseAdam
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts, CyclicLR

from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import Remark
from rennala_core.problems.pytorch.factory_result import FactoryResult
from rennala_core.problems.pytorch.optimizer_result import read_optimizers
from rennala_core.problems.pytorch.stand_ins import hooks_on, swap_in, with_stand_ins

_FROZEN = 1e-3  # of the largest step size so far


class RunLength(NamedTuple):
    rounds: int
    epoch: int | None  # its rounds, if the data has a length


class FactoryOptimizer:
    """It steps the `stand_ins` in place of those parameters of the module."""

    def __init__(
        self,
        parts: FactoryResult,
        stand_ins: Mapping[Tensor, Tensor],
        length: RunLength,
        remarks: deque[Remark],
    ) -> None:
        assert parts.optimizer is not None
        name = self.name = parts.name("optimizer")
        with user_code(name):
            made = parts.optimizer(with_stand_ins(parts.module, stand_ins))
        self.optimizers, self._schedules = read_optimizers(made, name)
        self._length, self._remarks = length, remarks
        self._rounds, self._largest = 0, 0.0
        if length.epoch is None and any(each.interval == "epoch" for each in self._schedules):
            raise InputError(
                f"{name} has a scheduler by epochs, and {parts.name('data')} has no length here; "
                'give it one, or return "interval": "step" beside the scheduler'
            )
        inside = {id(stand_ins.get(p, p)) for p in parts.module.parameters()}
        for optimizer in self.optimizers:
            swap_in(optimizer, stand_ins)
            if any(id(p) not in inside for g in optimizer.param_groups for p in g["params"]):
                raise InputError(
                    f"{name} has a parameter that is not in the module, and so would be neither "
                    "trained nor saved; make it an attribute of the module"
                )
            for hook in hooks_on(optimizer, parts.module) if stand_ins else ():
                self.warn(f"its hook {hook!r} will change nothing; use the module that it is given")
            if hasattr(optimizer, "eval"):
                self.warn("its train() and eval() are never called, so its own point is the result")

    @property
    def step_size(self) -> float | None:
        """Of the first parameter group."""
        size = self.optimizers[0].param_groups[0].get("lr")
        return None if size is None else float(size)

    def step(self) -> None:
        for optimizer in self.optimizers:
            if isinstance(optimizer, SparseAdam):
                for p in (p for group in optimizer.param_groups for p in group["params"]):
                    p.grad = None if p.grad is None else p.grad.to_sparse(1)
            with user_code(self.name):
                optimizer.step()

    def reach(self, rounds: int) -> None:
        """Step the schedulers until they have seen that many rounds."""
        if not self._schedules or rounds <= self._rounds:
            return
        with user_code(self.name), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler")  # with no step
            warnings.filterwarnings("ignore", "Seems like `optimizer.step")  # of a copied one
            while self._rounds < rounds:
                self._largest = max(self._largest, self.step_size or 0.0)
                for scheduler, interval, frequency in self._schedules:
                    every = frequency * ((interval == "epoch" and self._length.epoch) or 1)
                    if (self._rounds + 1) % every == 0:
                        scheduler.step()
                self._rounds += 1
                self._check_interval()

    def warn(self, text: str) -> None:
        self._remarks.append(Remark(f"warning: {self.name}: {text}"))

    def _check_interval(self) -> None:
        scheduler, interval, _ = self._schedules[0]
        if interval or isinstance(scheduler, CyclicLR | CosineAnnealingWarmRestarts):
            return
        is_early = self._rounds < 0.75 * self._length.rounds
        if is_early and (self.step_size or 0.0) < _FROZEN * self._largest:
            self._schedules[0] = self._schedules[0]._replace(interval="step")  # to say this once
            self.warn(
                f"its scheduler steps once a round, and the step size is nearly 0 after "
                f"{self._rounds:,} of {self._length.rounds:,}. If it is meant for epochs, return "
                '{"optimizer": …, "lr_scheduler": {"scheduler": …, "interval": "epoch"}}'
            )
