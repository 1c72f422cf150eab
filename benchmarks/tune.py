"""Tuning `make bench-links` serially: `make bench-tune`, or `tune.py [SYSTEM …] [COLUMN …]`.

The free network's best run of 96 s sets the target. A peer's trial gets 96 s of gradients, on one
seed. Its loss says how many it would need, and its bytes how long those would take. The search
moves one key at a time, until no neighbour is quicker. The winner then gets rounds until two of
three seeds reach the target. Each trial is kept in links-trials.jsonl, and is not made again.

It needs a C++ compiler, for `torch.compile`.
"""

import copy
import json
import math
import os
import sys
import tempfile
from functools import cache
from pathlib import Path
from statistics import fmean

import torch
import torch.distributed as dist
from safetensors.torch import load_file
from torch.nn.utils import parameters_to_vector

import rennala
from links import experiment_file, link_keys
from lm_task import COLUMNS, GRADIENTS, POWERS, SECONDS, Setting, Task, adam, fragments, power_sgd
from peers.common import next_deadline
from workloads import spread

TRIALS = Path(__file__).with_name("links-trials.jsonl")
SEEDS, WORKERS = range(3), range(len(POWERS))
SLOPE = 0.3  # by which the loss falls, for e times the gradients
MARGIN = 0.005  # of loss, since a real run draws other rows

PARAMETERS, IN_VECTORS, FOR_A_RANK = 135_168, 2048, 2784
# Measured in the namespaces: an exchange's seconds beyond its bytes, and the factor on those bytes
# for headers and acknowledgements.
COSTS = {"powersgd": (0.02, 1.15), "diloco": (0.02, 1.1), "hivemind": (0.5, 1.1)}

LADDERS = {
    "batch_size": (1, 2, 3, 4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024),
    "step_size": (0.0025, 0.005, 0.007, 0.01, 0.014, 0.02, 0.04),
    "split": ("batches", "steps", "even"),
    "rank": (1, 2, 4, 8, 16, 32),
    "outer_step_size": (0.4, 0.7, 1.0, 1.4, 2.0),
    "momentum": (0.0, 0.3, 0.5, 0.7, 0.9),
    "fragments": (1, 2, 4, 8),
    "overlap": (0.0, 0.25, 0.5, 0.75, 1.0),
    "alpha": (0.0, 0.25, 0.5, 0.75, 1.0),
}
KEYS = {
    "free": ("batch_size", "step_size"),
    "rennala": ("batch_size", "step_size", "column"),  # only its rounds are chosen
    "powersgd": ("batch_size", "rank", "step_size"),  # its split does not change its loss
    "diloco": tuple(key for key in LADDERS if key != "rank"),
    "hivemind": ("batch_size", "step_size", "split"),
}
_DILOCO = Setting("diloco", 64, 0.01, fragments=2, overlap=0.75, alpha=0.5)
STARTS = {
    "powersgd": dict.fromkeys(COLUMNS, Setting("powersgd", 8, 0.01, rank=4)),
    "diloco": dict.fromkeys(COLUMNS, _DILOCO) | {"1mbit": _DILOCO._replace(batch_size=192)},
    "hivemind": dict.fromkeys(COLUMNS, Setting("hivemind", 128, 0.01)),
}


def synchronous(setting, task, generator):
    """PowerSGD is linear in the workers' gradients and errors, so one rank can stand for all."""
    module = power_sgd(task.module, setting.rank) if setting.rank else task.module
    optimizer, scheduler = adam(task.module, setting.step_size, setting.rounds)
    for _ in range(setting.rounds):
        optimizer.zero_grad()
        task.loss(module, generator, setting.batch_size).backward()
        optimizer.step()
        scheduler.step()


@torch.compile(dynamic=False)
def compiled_loss(module, loss_fn, inputs, targets):
    return loss_fn(module(inputs), targets)


class Replica:
    def __init__(self, setting, task, generator, worker):
        self.task, self.generator, self.module = task, generator, copy.deepcopy(task.module)
        self.optimizer, self.scheduler = adam(self.module, setting.step_size, setting.exchanges)
        self.fragments = fragments(self.module, setting.fragments)
        self.steps, self.delay, self.gradients = setting.part(worker)

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            for _ in range(self.gradients):
                batch = self.task.draw(self.generator)
                (compiled_loss(self.module, self.task.loss_fn, *batch) / self.gradients).backward()
            self.optimizer.step()


def local(setting, task, generator):
    """torchft's streaming DiLoCo. With its keys left alone, it is hivemind's averaging."""
    replicas = [Replica(setting, task, generator, worker) for worker in WORKERS]
    shared, momentum = fragments(task.module, setting.fragments), setting.momentum
    outer = torch.optim.SGD(
        task.module.parameters(), setting.outer_step_size, momentum, nesterov=momentum > 0
    )
    for exchange in range(setting.exchanges):
        fragment = shared[exchange % setting.fragments]
        copies = [replica.fragments[exchange % setting.fragments] for replica in replicas]
        for replica in replicas:
            replica.train(replica.steps - replica.delay)
        outer.zero_grad()
        for x, *own in zip(fragment, *copies, strict=True):
            x.grad = (x - sum(own) / len(own)).detach()
        outer.step()
        for replica, own in zip(replicas, copies, strict=True):
            replica.train(replica.delay)
            replica.scheduler.step()
            for x, y in zip(fragment, own, strict=True):
                y.data.lerp_(x.data, 1 - setting.alpha)


def simulated(setting, task, generator):
    with tempfile.TemporaryDirectory() as folder:
        keys = link_keys(COLUMNS[setting.column]) | {"evaluate_every": setting.rounds}
        experiment = rennala.load(experiment_file(setting, generator.initial_seed(), folder), keys)
        run = rennala.simulate(experiment, Path(folder, "run"), report=False)
        task.module.load_state_dict(load_file(run.folder / "model.safetensors"))


@cache
def loss(setting, seed):
    for line in TRIALS.read_text().splitlines():
        trial = json.loads(line)
        if (Setting(**trial["setting"]), trial["seed"]) == (setting, seed):
            return trial["loss"]
    trainers = {"free": synchronous, "powersgd": synchronous, "rennala": simulated}
    task, train = Task(seed), trainers.get(setting.system, local)
    train(setting, task, torch.Generator().manual_seed(seed))
    result = task.score() if parameters_to_vector(task.module.parameters()).isfinite().all() else 9
    with TRIALS.open("a") as file:
        defaults = Setting._field_defaults
        keys = {k: value for k, value in setting._asdict().items() if value != defaults.get(k)}
        print(json.dumps({"setting": keys, "seed": seed, "loss": round(result, 4)}), file=file)
    print(f"  {describe(setting)}, seed {seed}: {result:.3f}", flush=True)
    return result


def describe(setting):
    keys = (*KEYS[setting.system], "rounds")
    return " ".join([setting.system, *(f"{key}={getattr(setting, key)}" for key in keys)])


def with_gradients(setting, gradients):
    return setting._replace(rounds=math.ceil(gradients / setting.batch_size))


def trip(setting, column):
    """An exchange's seconds. In an all-reduce of four, a link carries 1.5 messages each way."""
    message = {
        "powersgd": 2 * (IN_VECTORS + FOR_A_RANK * setting.rank),
        "diloco": 4 * PARAMETERS / setting.fragments,
        "hivemind": 2 * PARAMETERS,
    }[setting.system]
    fixed, factor = COSTS[setting.system]
    return fixed + factor * 1.5 * 8 * message / column.bits


def round_seconds(setting, column, rounds=100):
    """The mean length of a round, if every exchange waits for every worker."""
    if setting.system == "rennala":
        return setting.batch_size * column.ideal / GRADIENTS
    powers, free_at = {"powers": POWERS, "outages": column.outages}, [0.0] * len(POWERS)
    parts = [setting.part(worker) for worker in WORKERS]

    def after(worker, start, steps):
        for _ in range(steps * parts[worker][2]):
            start = next_deadline(powers, worker, start)
        return start

    for _ in range(rounds * setting.fragments):
        sent = max(after(w, free_at[w], parts[w][0] - parts[w][1]) for w in WORKERS)
        free_at = [max(after(w, sent, parts[w][1]), sent + trip(setting, column)) for w in WORKERS]
    return max(free_at) / rounds


def neighbours(setting, key):
    """The nearest setting on each side whose gradients can be shared out."""
    ladder = LADDERS[key]
    place = ladder.index(getattr(setting, key))
    for side in ladder[:place][::-1], ladder[place + 1 :]:
        options = (setting._replace(**{key: value}) for value in side)
        yield from [option for option in options if divides(option)][:1]


def divides(setting):
    used = sum(steps * gradients for steps, _, gradients in map(setting.part, WORKERS))
    return setting.system == "free" or used * setting.fragments == setting.batch_size


def search(best, cost):
    while True:
        before = best
        for key in KEYS[best.system]:
            while (better := min([best, *neighbours(best, key)], key=cost)) != best:
                best = better
        if best == before:
            return best


def trial(setting):
    return loss(with_gradients(setting, GRADIENTS), 0)


def needed(gradients, reached, goal):
    return gradients * math.exp((reached - goal) / SLOPE)


def estimate(setting, column, target):
    """The seconds in which seed 0 would reach the target."""
    rounds = needed(GRADIENTS, trial(setting), target) / setting.batch_size
    return rounds * round_seconds(setting, column)


def enough_rounds(setting, column, target):
    """From the estimate up, until two seeds reach the target or the rounds fill the time limit."""
    most = int(column.limit / round_seconds(setting, column))
    setting = with_gradients(setting, needed(GRADIENTS, trial(setting), target - 2 * MARGIN))
    while setting.rounds < most:
        losses = [loss(setting, seed) for seed in SEEDS[:2]]
        if max(losses) > target - MARGIN:
            losses.append(loss(setting, SEEDS[2]))
        if (second := sorted(losses)[1]) <= target - MARGIN:
            return setting
        gradients = setting.rounds * setting.batch_size
        setting = with_gradients(setting, needed(gradients, second, target - 3 * MARGIN))
    return setting._replace(rounds=most)


def for_the_free_time(setting):
    """Rennala's round ends with its S-th gradient, and cancels those that are under way."""
    ends = sorted((done + 1) / power for power in POWERS for done in range(setting.batch_size))
    return setting._replace(rounds=int(SECONDS / ends[setting.batch_size - 1]))


def tune(system, name, free, target):
    column = COLUMNS[name]
    if system == "rennala":
        best = free._replace(system=system, column=name)
    else:
        best = search(STARTS[system][name], lambda setting: estimate(setting, column, target))
    return enough_rounds(best, column, target)


def main(systems, columns):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    TRIALS.touch()
    free = search(Setting("free", 3, 0.01), lambda setting: loss(for_the_free_time(setting), 0))
    losses = [loss(for_the_free_time(free), seed) for seed in SEEDS]
    print(f"{describe(for_the_free_time(free))}: {spread(losses)}; TARGET = {fmean(losses):.3f}")
    for system in systems:
        for name in columns:
            print(f"{name}: {tune(system, name, free, fmean(losses))}", flush=True)


if __name__ == "__main__":
    choices = ["rennala", *STARTS], list(COLUMNS)
    if unknown := set(sys.argv[1:]).difference(*choices):
        sys.exit(f"no such system or column: {', '.join(sorted(unknown))}")
    main(*([name for name in names if name in sys.argv] or names for names in choices))
