"""The models of `make bench-train`, on workers of which one may be three times slower."""

import time

from models import WORKLOADS

SLOWDOWN = 3
SPELL = 3.0  # seconds for which one worker is the slow one, when that changes


def make(worker, workers, model, slow):
    """The slow worker sleeps to deadlines: after t of a pass's work, 3t have gone by."""
    module, rows, loss_fn = WORKLOADS[model][0]()
    worked = deadline = 0.0

    def begin(*_):
        nonlocal worked, deadline
        worked, deadline = time.thread_time(), time.monotonic()

    def keep_pace(*_):
        nonlocal worked, deadline
        slow_one = 1 if slow == "fixed" else int(time.time() / SPELL) % 2
        if worker != slow_one:
            return begin()
        deadline += SLOWDOWN * (time.thread_time() - worked)
        if (left := deadline - time.monotonic()) > 0.001:
            time.sleep(left)
        worked = time.thread_time()
        return None

    if slow != "none" and worker is not None:
        module.register_forward_pre_hook(begin)
        for layer in module.modules():
            layer.register_forward_hook(keep_pace)
        for parameter in module.parameters():
            parameter.register_hook(keep_pace)
    return module, rows, loss_fn


def achieved_slowdown(model, pairs=30):
    """A processor that has slept is slower for a while, so this is measured."""
    samples, seconds = WORKLOADS[model][1], [0.0, 0.0]
    made = [make(worker, 2, model, "fixed") for worker in range(2)]
    for pair in range(-2, pairs):
        for worker, (module, rows, loss_fn) in enumerate(made):
            began, (inputs, targets) = time.monotonic(), rows[:samples]
            loss_fn(module(inputs), targets).backward()
            seconds[worker] += (time.monotonic() - began) * (pair >= 0)
    return seconds[1] / seconds[0]
