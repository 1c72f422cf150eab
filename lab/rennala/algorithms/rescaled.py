"""Rescaled ASGD: asynchronous SGD for shards, in which a slow worker takes longer steps.

Mahran, Maranjyan and Richtárik, "Rescaled Asynchronous SGD: Optimal Distributed Optimization under
Data and System Heterogeneity", 2026. The constant in the scale is that of a third party's code.

The server steps on each gradient as it arrives. Worker i takes τ_i seconds for a gradient, and its
step size is γ·τ_i·τ_H / (n·τ_max), where τ_H is the harmonic mean. So each shard moves the model
equally in a second. That factor is a time, so workers that are ten times as fast need ten times γ.
"""

from typing import Any

import numpy as np

from rennala import Algorithm


class Rescaled(Algorithm):
    """`seconds` lists each τ_i. By default it is the mean time between the worker's results.

    That includes its link, as its rate of steps does. Workers that have given none are left out.
    """

    sharded = True

    def __init__(self, seconds: Any = None) -> None:
        self.seconds = seconds

    def start(self, run: Algorithm.Run) -> None:
        self.began = run.now
        self.counts = np.zeros(run.n)
        self.tau = np.full(run.n, self.seconds or 0, float)
        self.rate = float((1 / self.tau).sum()) if self.seconds else 0.0  # Σ 1/τ_i = n / τ_H
        self.slowest = int(self.tau.argmax())
        run.send(range(run.n), run.x)

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        worker = result.worker
        if not self.seconds:
            self.measure(worker, run.now - self.began)
        run.step(result.value, scale=self.tau[worker] / (self.tau[self.slowest] * self.rate))
        run.send(worker, run.x)

    def measure(self, worker: int, elapsed: float) -> None:
        self.rate -= 1 / self.tau[worker] if self.counts[worker] else 0.0
        self.counts[worker] += 1
        self.tau[worker] = elapsed / self.counts[worker]
        self.rate += 1 / self.tau[worker]
        if worker == self.slowest or self.tau[worker] > self.tau[self.slowest]:
            self.slowest = int(self.tau.argmax())
