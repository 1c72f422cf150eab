"""The models of `make bench-train`, on workers of which one may be three times slower."""

import time

from models import WORKLOADS

SPELL = 3.0  # seconds for which one worker is the slow one, when that changes


def make(worker, workers, model, slow):
    """A slow worker sleeps for twice as long as each of its layers has just computed."""
    module, rows, loss_fn = WORKLOADS[model][0]()
    last = time.thread_time()

    def dawdle(*_):
        nonlocal last
        slow_one = 1 if slow == "fixed" else int(time.time() / SPELL) % 2
        if worker != slow_one:
            last = time.thread_time()
        elif (spent := time.thread_time() - last) > 0.001:
            time.sleep(2 * spent)
            last = time.thread_time()

    def restart(*_):
        nonlocal last
        last = time.thread_time()

    if slow != "none" and worker is not None:
        module.register_forward_pre_hook(restart)
        for layer in module.modules():
            layer.register_forward_hook(dawdle)
        for parameter in module.parameters():
            parameter.register_hook(dawdle)
    return module, rows, loss_fn
