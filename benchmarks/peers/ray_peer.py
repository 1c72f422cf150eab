"""Rennala on Ray actors: one streaming call a round, and the point in the shared object store.

Small gradients are streamed. For large ones an actor streams its count, and is asked for its sum.
"""

import threading
import time

import numpy as np
import ray
from common import SETTING, STEP_SIZE, finish, next_deadline


@ray.remote(num_cpus=0, max_concurrency=4)
class Worker:
    def __init__(self, setting, worker):
        self.setting, self.worker = setting, worker
        self.cancelled, self.held = threading.Event(), (0, None)

    def work(self, x, epoch, sums):
        self.cancelled.set()
        cancelled = self.cancelled = threading.Event()
        deadline, count, total = time.monotonic() - epoch, 0, None
        while count < self.setting["batch_size"]:
            gradient, count = x + 1, count + 1
            total = gradient if total is None or not sums else np.add(gradient, total, out=gradient)
            deadline = next_deadline(self.setting, self.worker, deadline)
            if cancelled.wait(deadline - (time.monotonic() - epoch)):
                return
            self.held = count, total
            yield None if sums else gradient

    def take_sum(self):
        self.cancelled.set()
        return self.held


def one_round(workers, x, epoch, sums):
    point = ray.put(x) if sums else x
    streams = {worker.work.remote(point, epoch, sums): worker for worker in workers}
    heard, items = set(), []
    while len(items) < SETTING["batch_size"]:
        (stream,), _ = ray.wait(list(streams))
        if (item := next(stream, None)) is None:
            del streams[stream]
            continue
        heard.add(streams[stream])
        items.append(item)
    if not sums:
        return x - STEP_SIZE * np.mean(ray.get(items), axis=0)
    counts, totals = zip(*ray.get([worker.take_sum.remote() for worker in heard]), strict=True)
    total = totals[0].copy()
    for other in totals[1:]:
        total += other
    total *= -STEP_SIZE / sum(counts)
    return np.add(total, x, out=total)


def main():
    ray.init(num_cpus=2, include_dashboard=False, log_to_driver=False)
    workers = [Worker.remote(SETTING, worker) for worker in range(len(SETTING["powers"]))]
    x, sums = np.zeros(SETTING["parameters"], np.float32), SETTING["parameters"] > 100_000
    ray.get([worker.take_sum.remote() for worker in workers])
    one_round(workers, x, time.monotonic(), sums)  # warm up
    epoch = time.monotonic()
    for _ in range(SETTING["rounds"]):
        x = one_round(workers, x, epoch, sums)
    finish(SETTING, x, time.monotonic() - epoch)


if __name__ == "__main__":
    main()
