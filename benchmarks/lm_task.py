"""What every system in `make bench-links` trains: `tiny_lm`, with Adam, on 8 rows a gradient."""

import sys
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import save_file
from torch.utils.data import TensorDataset

from models import tiny_lm

POWERS, SAMPLES, HELD_OUT = (16, 8, 4, 4), 8, 1000
GRADIENTS = 3072  # that plain Adam gets, with S = 8, to set the target
IDEAL = GRADIENTS / sum(POWERS)
BITS = 5_000_000  # a second, each way


class Setting(NamedTuple):
    system: str
    by_speed: bool
    batch_size: int
    step_size: float
    outer: tuple[float, float] | None = None  # DiLoCo's step size and momentum
    rounds: int = 0

    @property
    def quotas(self):
        shares = POWERS if self.by_speed else [1] * len(POWERS)
        return [self.batch_size * share // sum(shares) for share in shares]


class Task:
    def __init__(self, seed):
        torch.manual_seed(seed)
        self.module, rows, self.loss_fn = tiny_lm()
        self.rows, self.held_out = TensorDataset(*rows[HELD_OUT:]), rows[:HELD_OUT]

    def loss(self, module, generator):
        inputs, targets = self.rows[torch.randint(len(self.rows), (SAMPLES,), generator=generator)]
        return self.loss_fn(module(inputs), targets)

    @torch.no_grad()
    def score(self, state=None):
        self.module.load_state_dict(state or self.module.state_dict())
        return self.loss_fn(self.module(self.held_out[0]), self.held_out[1]).item()


def adam(module, step_size, rounds):
    """The step size falls to 0 over the second half. The scheduler steps once a round."""
    optimizer = torch.optim.Adam(module.parameters(), step_size, (0.9, 0.95), fused=True)
    falling = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, 2 - 2 * k / rounds))
    return optimizer, falling


def make(worker, workers, seed, step_size, rounds, snapshots):
    """For rennala. Like the peers, it only saves its models, which are scored afterwards."""
    task, numbers = Task(seed), iter(range(sys.maxsize))

    def evaluate(module):
        save_file(module.state_dict(), Path(snapshots, f"{next(numbers)}.safetensors"))
        return {}

    return {
        "module": task.module,
        "data": None if worker is None else task.rows,
        "loss": lambda module, batch: task.loss_fn(module(batch[0]), batch[1]),
        "optimizer": lambda module: adam(module, step_size, rounds),
        "evaluate": evaluate,
    }
