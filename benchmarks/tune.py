"""Tuning each system of `make bench-links`, serially: `python benchmarks/tune.py`.

Each gets four trials of 3,584 gradients. A trial's loss says how many it would need for the target,
and the bytes of its rounds how long those would take. The quickest goes into links.py.
"""

import copy
import math
import sys
from itertools import product

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lm_task import BITS, GRADIENTS, POWERS, Setting, Task, adam

TRIAL = 3584
SLOPE = 0.33  # by which the loss falls, for e times the gradients
MARGIN = 0.02  # of loss, since seeds differ
PARAMETERS = 135_000
# Bytes for each parameter that one link carries in turn: a ring all-reduce moves 1.5 models.
BYTES = {"rennala": 2 * 1.016, "ddp": 1.5 * 2, "post-local": 1.5 * 4, "diloco": 1.5 * 4}


def candidates():
    steps, outers = (0.01, 0.02), ((0.7, 0.9), (1.0, 0.5))
    yield [Setting("rennala", True, *each) for each in product((64, 128), steps)]
    yield [Setting("ddp", True, *each) for each in product((16, 32), steps)]
    for by_speed in True, False:
        sizes = (128, 256) if by_speed else (64, 128)
        yield [Setting("post-local", by_speed, *each) for each in product(sizes, steps)]
        yield [Setting("diloco", by_speed, *each) for each in product(sizes, [0.01], outers)]


def synchronous(setting, seed):
    task, generator = Task(seed), torch.Generator().manual_seed(seed)
    optimizer, scheduler = adam(task.module, setting.step_size, setting.rounds)
    for _ in range(setting.rounds):
        optimizer.zero_grad()
        for _ in range(setting.batch_size):
            (task.loss(task.module, generator) / setting.batch_size).backward()
        optimizer.step()
        scheduler.step()
    return task.score()


def local(setting, seed):
    task, generator, quotas = Task(seed), torch.Generator().manual_seed(seed), setting.quotas
    x = parameters_to_vector(task.module.parameters()).detach()
    step_size, momentum = setting.outer or (1, 0)
    outer = torch.optim.SGD([x], step_size, momentum, nesterov=momentum > 0)
    copies = [copy.deepcopy(task.module) for _ in quotas]
    inner = [adam(module, setting.step_size, setting.rounds) for module in copies]
    ours = setting.system == "rennala"
    weight = sum(q * q for q in quotas) / sum(quotas) ** 2 if ours else 1 / len(quotas)
    for _ in range(setting.rounds):
        x.grad = torch.zeros_like(x)
        for module, (optimizer, scheduler), quota in zip(copies, inner, quotas, strict=True):
            vector_to_parameters(x.clone(), module.parameters())
            for _ in range(quota):
                optimizer.zero_grad()
                task.loss(module, generator).backward()
                optimizer.step()
            scheduler.step()
            x.grad += weight * (x - parameters_to_vector(module.parameters()).detach())
        outer.step()
    vector_to_parameters(x, task.module.parameters())
    return task.score()


def target(seed):
    return synchronous(Setting("ddp", True, 8, 0.01, rounds=GRADIENTS // 8), seed)


def trial(setting, goal):
    train = synchronous if setting.system == "ddp" else local
    loss = train(setting._replace(rounds=TRIAL // setting.batch_size), seed=0)
    rounds = math.ceil(TRIAL * math.exp((loss + MARGIN - goal) / SLOPE) / setting.batch_size)
    computing = max(quota / power for quota, power in zip(setting.quotas, POWERS, strict=True))
    seconds = rounds * (computing + 8 * PARAMETERS * BYTES[setting.system] / BITS)
    print(
        f"  {tuple(setting[:-1])}: {loss:.3f}, so {rounds} rounds, {seconds:.0f} s", file=sys.stderr
    )
    return seconds, setting._replace(rounds=rounds)


if __name__ == "__main__":
    torch.set_num_threads(1)
    goals = [target(seed) for seed in range(3)]
    print("targets:", goals, flush=True)
    for settings in candidates():
        print(min(trial(setting, sum(goals) / 3) for setting in settings)[1], flush=True)
