"""What every system in `make bench-links` trains: `tiny_lm`, with Adam, on 8 rows a gradient."""

import sys
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from safetensors.torch import save_file
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_wrapper
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torch.utils.data import TensorDataset

from models import tiny_lm

POWERS, SAMPLES, HELD_OUT = (16, 8, 4, 4), 8, 1000
SECONDS = 96  # that plain Adam gets on a free network, to set the target
GRADIENTS = SECONDS * sum(POWERS)  # that the workers can compute in that time
# Each worker is down for a quarter of every 16 s, and they take turns.
OUTAGES = [(0.001 + 3.99 * worker, 4.001 + 3.99 * worker, 16) for worker in range(len(POWERS))]


class Column(NamedTuple):
    bits: int  # a second, each way, for every machine
    outages: list[tuple[float, float, float]]

    @property
    def ideal(self):
        """The seconds in which the workers do as much work as in the free network's run."""
        return SECONDS / (0.75 if self.outages else 1)

    @property
    def limit(self):
        return 3 * self.ideal


COLUMNS = {
    "5mbit": Column(5_000_000, []),
    "1mbit": Column(1_000_000, []),
    "outages": Column(5_000_000, OUTAGES),
}


class Setting(NamedTuple):
    system: str
    batch_size: int  # gradients a round, from all workers. Each parameter crosses once a round
    step_size: float
    rounds: int = 0
    split: str = "steps"  # a faster worker takes more "steps", or larger "batches"; or "even"
    rank: int = 0  # PowerSGD's. The rest are DiLoCo's
    outer_step_size: float = 1.0
    momentum: float = 0.0
    fragments: int = 1
    overlap: float = 0.0  # the share of an exchange's steps that are taken while it travels
    alpha: float = 0.0  # the share of its own parameters that a worker keeps at an exchange
    waits: bool = True  # for a worker that is down
    column: str = ""  # for rennala, whose rounds depend on it

    @property
    def exchanges(self):
        return self.rounds * self.fragments

    def part(self, worker):
        """Its steps for each exchange, how many of them overlap it, and the gradients of each."""
        shares = [1] * len(POWERS) if self.split == "even" else [p // min(POWERS) for p in POWERS]
        steps = self.batch_size // self.fragments // sum(shares)
        delay = min(steps - 1, round(self.overlap * steps))  # torchft allows no more
        if self.split == "batches":
            return steps, delay, shares[worker]
        return steps * shares[worker], delay * shares[worker], 1


class Task:
    def __init__(self, seed):
        torch.manual_seed(seed)
        self.module, rows, self.loss_fn = tiny_lm()
        self.rows, self.held_out = TensorDataset(*rows[HELD_OUT:]), rows[:HELD_OUT]

    def draw(self, generator, gradients=1):
        return self.rows[torch.randint(len(self.rows), (gradients * SAMPLES,), generator=generator)]

    def loss(self, module, generator, gradients=1):
        inputs, targets = self.draw(generator, gradients)
        return self.loss_fn(module(inputs), targets)

    @torch.no_grad()
    def score(self, state=None):
        self.module.load_state_dict(state or self.module.state_dict())
        parts = zip(*(each.chunk(20) for each in self.held_out), strict=True)  # these fit the cache
        return fmean(self.loss_fn(self.module(inputs), targets).item() for inputs, targets in parts)


def fragments(module, count):
    """The module's parameters, in so many runs of about the same size."""
    total, passed = sum(parameter.numel() for parameter in module.parameters()), 0
    runs = [torch.nn.ParameterList() for _ in range(count)]
    for parameter in module.parameters():
        runs[(passed + parameter.numel() // 2) * count // total].append(parameter)
        passed += parameter.numel()
    return runs


def power_sgd(module, rank, before=lambda: None):
    """DDP with PowerSGD's factors in float16. `before` is called ahead of each all-reduce."""
    # Error feedback needs two plain rounds, in which DDP settles its buckets.
    state = PowerSGDState(
        None,
        rank,
        start_powerSGD_iter=2,
        min_compression_rate=1,
        orthogonalization_epsilon=1e-6,
        batch_tensors_with_same_shape=True,
    )

    def hook(state, bucket):
        before()
        return fp16_compress_wrapper(powerSGD_hook)(state, bucket)

    wrapped = torch.nn.parallel.DistributedDataParallel(module)
    wrapped.register_comm_hook(state, hook)
    return wrapped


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
