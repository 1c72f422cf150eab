"""MindFlayer SGD, which cuts off a gradient that takes too long, and tries again.

Maranjyan, Shaikh Omar and Richtárik, "MindFlayer SGD: Efficient Parallel SGD in the Presence of
Heterogeneous and Random Worker Compute Times", UAI 2025. The step follows `FixedClipping` in the
authors' code, which is given its constants. How they are measured and chosen here is ours.

In a round, worker i makes B_i trials, each cut off after t_i seconds. The server steps on
Σ g / Σ p_i B_i, where p_i is the chance that a trial ends in time. If none has, it starts again.
"""

import math
from typing import Any

import numpy as np

from rennala import Algorithm

_FIRST_LIMIT = 0.01  # seconds. A worker's limit doubles until one of its trials ends in time


class MindFlayer(Algorithm):
    """Each argument is one number, or a list with one for each worker.

    `limit` is t_i. By default it tracks twice the worker's median time, so steady workers are never
    cut off. `chance` is p_i, by default the rate so far. `trials` is B_i. By default the quickest
    workers fill the shortest time in which S gradients are expected.
    """

    def __init__(self, limit: Any = None, chance: Any = None, trials: Any = None) -> None:
        self.limit = limit
        self.chance = chance
        self.trials = trials

    def start(self, run: Algorithm.Run) -> None:
        self.limits = np.full(run.n, self.limit or _FIRST_LIMIT, float)
        self.tried = np.zeros(run.n)
        self.ended = np.zeros(run.n)
        self.begin_round(run)

    def begin_round(self, run: Algorithm.Run) -> None:
        chances = np.full(run.n, self.chance or (self.ended + 1) / (self.tried + 2))
        trials = np.full(run.n, self.trials or self.allocate(chances, run.batch_size))
        self.left = {int(worker): int(trials[worker]) for worker in np.flatnonzero(trials)}
        self.expected = float(chances @ trials)
        self.total: Any = None
        for worker in self.left:
            run.send(worker, run.x, count=self.left[worker])
            run.after(self.limits[worker], worker)

    def allocate(self, chances: Any, batch_size: int) -> Any:
        order = np.argsort(self.limits, kind="stable")
        rates = np.cumsum(chances[order] / self.limits[order])
        seconds = (batch_size + np.cumsum(chances[order])) / rates  # with the m quickest workers
        return np.ceil(seconds.min() / self.limits - 1 - 1e-9).clip(0)

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        self.total = result.value if self.total is None else self.total + result.value
        run.after(None, result.worker)
        self.end_trial(run, result.worker, result.seconds)

    def timer(self, run: Algorithm.Run, tag: int) -> None:
        run.send(tag, run.x, count=self.left[tag] - 1)  # which cancels the trial under way
        self.end_trial(run, tag, seconds=math.inf)

    def end_trial(self, run: Algorithm.Run, worker: int, seconds: float) -> None:
        self.tried[worker] += 1
        self.ended[worker] += seconds < math.inf
        if not self.limit:
            factor = 2 ** (1 / np.sqrt(1 + self.ended[worker]))
            self.limits[worker] *= 1 / factor if 2 * seconds < self.limits[worker] else factor
        self.left[worker] -= 1
        if self.left[worker]:
            run.after(self.limits[worker], worker)
            return
        del self.left[worker]
        if not self.left:
            if self.total is not None:
                run.step(self.total / self.expected)
            self.begin_round(run)
