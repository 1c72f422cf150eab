"""Algorithms, problems and costs for the tests, written as a user would write them."""

import math
import random
import threading

import numpy as np

import rennala


class Bowls:
    """Worker i has f_i = ½(i + 1)·|x − (i + 1)·(1, 2, 3, 4)|². With `shared`, all have f_0."""

    def __init__(self, worker, workers, shared=False, noise=0.0):
        self.scale = 1 if shared else 1 + (worker or 0)
        self.noise = noise

    def initial_point(self):
        return np.zeros(4)

    def gradient(self, x, rng):
        exact = self.scale * (x - self.scale * np.arange(1, 5))
        return exact + self.noise * rng.normal(size=4) * (1 + x)


class Rennala(rennala.Algorithm):
    def start(self, run):
        self.total, self.count = 0.0, 0
        run.send(range(run.n), run.x, count=math.inf)

    def result(self, run, result):
        self.total, self.count = self.total + result.value, self.count + 1
        if self.count == run.batch_size:
            run.step(self.total / self.count)
            self.start(run)


class Malenia(rennala.Algorithm):
    sharded = True

    def start(self, run):
        self.sums, self.counts = np.zeros((run.n, len(run.x))), np.zeros(run.n)
        run.send(range(run.n), run.x, count=math.inf)

    def result(self, run, result):
        self.sums[result.worker] += result.value
        self.counts[result.worker] += 1
        if self.counts.all() and (1 / self.counts).sum() <= run.n**2 / run.batch_size + 1e-12:
            run.step((self.sums / self.counts[:, None]).mean(axis=0))
            self.start(run)


class Ringmaster(rennala.Algorithm):
    def start(self, run):
        self.since = [0] * run.n
        run.send(range(run.n), run.x)

    def result(self, run, result):
        run.step(result.value)
        for worker, k in enumerate(self.since):
            if worker == result.worker or run.k - k >= run.batch_size:
                self.since[worker] = run.k
                run.send(worker, run.x)


class Deadline(Rennala):
    """Steps on `batch_size` gradients, or on whatever has come after `seconds`."""

    def start(self, run):
        super().start(run)
        run.after(self.seconds, "deadline")

    def timer(self, run, tag):
        if self.count:
            run.step(self.total / self.count)
        self.start(run)


class Erratic(rennala.Algorithm):
    """Makes random calls of every kind. Worker 0 always has a job, and is never cancelled."""

    @staticmethod
    def work(grad, x, gradients=1):
        return sum(grad(x, sample) for sample in range(gradients)) + 0 * x, grad.worker

    def result(self, run, result):
        value, worker = result.value
        assert worker == result.worker and result.k <= run.k and result.seconds > 0
        if not worker or run.rng.random() < 0.3:
            run.step(value, scale=run.rng.random())
        self.meddle(run)
        if not worker:
            run.send(0, run.x, int(run.rng.integers(3)))

    def timer(self, run, tag):
        if run.rng.random() < 0.2:
            run.move_to(run.x / 2)
        self.meddle(run)

    def meddle(self, run):
        pick = random.Random(int(run.rng.integers(2**32))).choice
        others = [worker for worker in range(1, run.n) if pick([True, False])]
        run.send(others, run.x, pick([0, 1, 3]), count=pick([0, 1, 1, 4, math.inf]))
        run.after(pick([None, 0.01, 0.3, 2]), pick(["a", ("b", 1)]))
        if not run.k % 7 and run.k != getattr(self, "restarted", 0):
            self.restarted = run.k
            run.send(range(run.n), run.x, count=pick([1, 2]))


class Faulty(Rennala):
    def result(self, run, result):
        super().result(run, result)
        if run.k == 2:
            getattr(self, self.how)(run)

    def raises(self, run):
        raise KeyError("the line that raises")

    def stalls(self, run):
        run.send(range(run.n), count=0)

    def keeps_a_lock(self, run):
        self.lock = threading.Lock()

    def keeps_views(self, run):
        self.table = np.zeros((2, 3))
        self.views = list(self.table)

    def keeps_a_list_twice(self, run):
        self.lists = [[]] * 2

    def sends_a_function(self, run):
        run.send(0, print)

    def names_nobody(self, run):
        run.send(run.n, run.x)

    def steps_short(self, run):
        run.step(run.x[1:])

    def writes_to_x(self, run):
        run.x[0] = 1


class NotStatic(Rennala):
    def work(self, grad, x):
        return grad(x)


class TopOne(Rennala):
    """Sends only the largest entry of each gradient."""

    @staticmethod
    def work(grad, x):
        g = grad(x)
        return int(abs(g).argmax()), float(g[abs(g).argmax()])

    def result(self, run, result):
        dense = np.zeros_like(run.x)
        dense[result.value[0]] = result.value[1]
        super().result(run, result._replace(value=dense))


def two_or_half(worker, rng):
    return 2.0 if rng.random() < 0.5 else 0.5


def power_by_seed(time, worker, seed):
    return 1.0 + seed
