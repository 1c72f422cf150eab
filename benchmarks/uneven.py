"""The models of `make bench-train`, on workers of which one may be three times slower."""

import statistics
import time
from pathlib import Path

from models import WORKLOADS
from turns import use_own_clock

SLOWDOWN = 3
SPELL = 3  # seconds for which one worker is the slow one, when that changes


def make(worker, workers, model, slow, stretch=SLOWDOWN, stamps=None):
    module, rows, loss_fn = WORKLOADS[model][0]()
    if stamps:
        use_own_clock(stamps)
    if slow != "none" and worker is not None:
        slow_one = (lambda: 1) if slow == "fixed" else (lambda: int(time.monotonic() / SPELL) % 2)
        slow_down(module, stretch, lambda: worker == slow_one())
    if stamps and worker == 0:
        stamp_rounds(module, stamps)
    return module, rows, loss_fn


def slow_down(module, stretch, is_slow):
    """It sleeps to deadlines: after t of a pass's work, `stretch` times t have gone by."""
    worked = deadline = 0.0

    def begin(*_):
        nonlocal worked, deadline
        worked, deadline = time.thread_time(), time.monotonic()

    def keep_pace(*_):
        nonlocal worked, deadline
        deadline += stretch * (time.thread_time() - worked)
        if not is_slow():
            return begin()
        while (left := deadline - time.monotonic()) > 0.001:  # a sleep runs on while it is frozen
            time.sleep(left)
        worked = time.thread_time()
        return None

    module.register_forward_pre_hook(begin)
    for layer in module.modules():
        layer.register_forward_hook(keep_pace)
    for parameter in module.parameters():
        parameter.register_hook(keep_pace)


def stamp_rounds(module, path):
    """In either system, a round begins with the first pass at new parameters."""
    *_, bias = module.parameters()
    file, seen = Path(path).open("a", buffering=1), None  # noqa: SIM115

    def stamp(*_):
        nonlocal seen
        if seen != (seen := bias.detach().numpy().tobytes()):
            file.write(f"{time.monotonic()}\n")

    module.register_forward_pre_hook(stamp)


def calibrate(model):
    """A core that has slept is slower for a while. Returns the stretch, and what it achieves."""
    stretch = SLOWDOWN
    for _ in range(2):
        stretch *= SLOWDOWN / achieved_slowdown(model, stretch)
    return stretch, achieved_slowdown(model, stretch)


def achieved_slowdown(model, stretch, seconds=6):
    made = [make(worker, 2, model, "fixed", stretch) for worker in range(2)]

    def timed(module, rows, loss_fn):
        for _ in range(2):  # the first follows the other worker's
            began, (inputs, targets) = time.monotonic(), rows[: WORKLOADS[model][1]]
            loss_fn(module(inputs), targets).backward()
        return time.monotonic() - began

    ratios, end = [], time.monotonic() + seconds
    while time.monotonic() < end:
        ratios.append(timed(*made[1]) / timed(*made[0]))
    return statistics.median(ratios)
